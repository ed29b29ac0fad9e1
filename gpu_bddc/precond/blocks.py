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
        in_first = matrix.labels == 0
        cut = int(in_first.sum())
        if not in_first[:cut].all():
            raise ValueError("the unknowns of label 0 must come first")
        self._first = slice(0, cut)
        self._second = slice(cut, None)
        self._factorized = factorized

        fields = [field for field in (in_first, ~in_first) if matrix.space.comm.any(field.any())]
        self.blocks = [blocks.generate(matrix.restricted(field)) for field in fields]
        if factorized and len(fields) == 2:
            assembled = matrix.assembled()
            self._above = Csr(self.blocks[0].space, assembled[self._first, self._second])  # B
            self._below = Csr(self.blocks[1].space, assembled[self._second, self._first])  # C
            self._work = matrix.space.zeros()

    def apply(self, b: Array, x: Array) -> None:
        if len(self.blocks) == 1:
            self.blocks[0].apply(b, x)
            return
        first = self._first
        second = self._second

        # x1 = K1^-1 b1
        self.blocks[0].apply(b[first], x[first])
        if not self._factorized:
            # x2 = K2^-1 b2
            self.blocks[1].apply(b[second], x[second])
            return

        # x2 = K2^-1 (b2 - C x1)
        self._below.apply(x[first], self._work[second])
        self.kernels.axpby(1.0, b[second], -1.0, self._work[second])
        self.blocks[1].apply(self._work[second], x[second])

        # x1 = K1^-1 (b1 - B x2)
        self._above.apply(x[second], self._work[first])
        self.kernels.axpby(1.0, b[first], -1.0, self._work[first])
        self.blocks[0].apply(self._work[first], x[first])
