"""Linear algebra on many small matrices. With the batch last, (k, k, ...), each operation is one long vector's."""

from torch import Tensor, contiguous_format

_ENTRIES = 400_000


def parts(matrices: Tensor) -> list[slice]:
    """Runs along the first axis that are small enough for work that takes several copies."""
    length = max(_ENTRIES // max(matrices.shape[1:].numel(), 1), 1)
    return [slice(start, start + length) for start in range(0, max(len(matrices), 1), length)]


def diagonal(matrices: Tensor) -> Tensor:
    """A view (k, ...)."""
    return matrices.diagonal().movedim(-1, 0)


def constrained_inverse(H: Tensor, added: Tensor | float, m: int, free: list[bool]) -> Tensor:
    """(H + diag(added))⁻¹ on the `free` variables with the sum of the first m held, by Gauss–Jordan elimination."""
    M = H.clone(memory_format=contiguous_format)
    diagonal(M).mul_(1 + 1e-10).add_(added)
    for u, moves in enumerate(free):
        inverse, row = M[u, u].reciprocal() * moves, M[u].clone()
        scaled = row * inverse
        M.addcmul_(row.unsqueeze(1), scaled, value=-1)
        M[u], M[:, u], M[u, u] = scaled, scaled, -inverse
    along = M[:m].sum(0)
    return M.neg_().addcmul_(along.unsqueeze(1), along / along[:m].sum(0))
