"""Block-diagonal and block-factorized preconditioners for two fields."""

from ..linalg.backend import Array
from ..linalg.linop import Csr, Factory, LinOp
from ..substructure import SubdomainMatrix


class BlockPreconditioner(LinOp):
    """For [[K1, B], [C, K2]], where K1 has the unknowns of label 0, which must have the lower numbers.

    `blocks` approximates the inverses of K1 and K2. The factorized form is that of
    [[I, 0], [C K1^-1, I]] diag(K1, K2) [[I, K1^-1 B], [0, I]]. A matrix with one label is one block.
    """

    def __init__(self, matrix: SubdomainMatrix, blocks: Factory, factorized: bool = False) -> None:
        super().__init__(matrix.space)
        first, comm = matrix.labels == 0, matrix.space.comm
        self._cut = cut = int(first.sum())
        if not first[:cut].all():
            raise ValueError("the unknowns of label 0 must come first")
        masks = [mask for mask in (first, ~first) if comm.max(bool(mask.any()))]
        self.blocks = [blocks.generate(matrix.restricted(mask)) for mask in masks]
        self._factorized = factorized
        if factorized and len(masks) == 2:
            whole, (upper, lower) = matrix.assembled(), (block.space for block in self.blocks)
            self._above, self._below = Csr(upper, whole[:cut, cut:]), Csr(lower, whole[cut:, :cut])
            self._work = matrix.space.zeros()

    def apply(self, b: Array, x: Array) -> None:
        if len(self.blocks) == 1:
            self.blocks[0].apply(b, x)
            return
        (upper, lower), first, second = self.blocks, slice(0, self._cut), slice(self._cut, None)
        upper.apply(b[first], x[first])
        if not self._factorized:
            lower.apply(b[second], x[second])
            return
        for coupling, block, source, target in (
            (self._below, lower, first, second),
            (self._above, upper, second, first),
        ):
            coupling.apply(x[source], self._work[target])
            self.kernels.axpby(1.0, b[target], -1.0, self._work[target])
            block.apply(self._work[target], x[target])
