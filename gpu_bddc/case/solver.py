"""The table `solver`."""

from math import prod
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from .limits import SUBDOMAINS, require_within
from .table import Count, Table, listed


class Solver(Table):
    method: Literal["bddc", "fetidp", "block-diagonal", "block-factorized"] = "bddc"
    blocks: Literal["bddc", "jacobi", "amg", "schwarz"] = "bddc"
    subdomains: Count | Annotated[list[Count], Field(min_length=1, max_length=3)] | Literal["cells"] | None = None
    primal: Literal["vef", "ve", "v", "adaptive"] = "vef"
    scaling: Literal["stiffness", "deluxe", "rho"] = "stiffness"
    coarse_space: Literal["auto", "small", "paper"] = "auto"
    threshold: Annotated[float, Field(gt=1)] = 5.0
    levels: Annotated[int, Field(ge=2, le=10)] | None = None
    local_solver: Literal["auto", "dense", "sparse", "ginkgo"] = "auto"
    coarse_solver: Literal["auto", "ginkgo"] = "auto"
    krylov: Literal["auto", "cg", "gmres"] = "auto"
    restart: Annotated[int, Field(ge=1, le=1000)] = 30
    rtol: Annotated[float, Field(gt=0, lt=1)] = 1e-6
    max_iterations: Count = 1000
    guess: Literal["projection", "previous", "zero"] = "projection"
    share_identical: bool = True
    narrow: bool = True
    newton: Literal["fast", "exact"] = "fast"
    newton_rtol: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    max_newton_iterations: Count = 25
    gpu_aware_mpi: bool = False

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if isinstance(self.subdomains, int | list):
            require_within(prod(listed(self.subdomains)), SUBDOMAINS, "subdomains")
        return self

    @model_validator(mode="before")
    @classmethod
    def _the_papers_keys_mean_its_space(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.keys() & {"primal", "scaling", "subdomains", "levels"}:
            return {"coarse_space": "paper"} | keys
        return keys

    @property
    def suits_small_space(self) -> bool:
        is_default = (self.method, self.primal, self.scaling) == ("bddc", "vef", "stiffness")
        return is_default and self.subdomains is None and self.local_solver != "sparse"

    @model_validator(mode="after")
    def _small_space_fits(self) -> Self:
        if self.coarse_space == "small" and not self.suits_small_space:
            raise ValueError(
                "coarse_space 'small' needs the default method, primal, scaling and subdomains, and dense local solves"
            )
        return self
