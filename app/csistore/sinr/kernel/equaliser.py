"""The SINR behind an LMMSE equaliser, as in `sinr.lmmse`, with an equaliser in each lane.

Each received vector is scaled by sqrt(power / noise). With an equaliser's own streams as the
columns of S, and the interfering ones as those of Z:

    F = S^H (I + Z Z^H)^-1 S,    E = (I + F)^-1,    SINR of layer r = [F E]_rr / E_rr.

F is a Schur complement, and can be taken from either of two matrices:

    [[I + Z^H Z, Z^H S], [S^H Z, S^H S]]    *by streams*, which leaves F;
    [[I + Z Z^H, S], [S^H, 0]]              by the receiver's dimensions, which leaves -F.
"""

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.hermitian import eliminate, entry_of, negated_inverse
from csistore.sinr.kernel.lanes import COMPLEX_DOUBLES, DOUBLES, filled, if_less, real
from csistore.sinr.kernel.memory import Pointer, after, allocate, clear, release
from csistore.sinr.lmmse import NOISE_FLOOR


@compiled
def lmmse_sinr(out: Pointer, matrix: Pointer, pivots: int, layers: int, by_streams: bool) -> None:
    """The linear SINR of each layer, from one of the two matrices, which is overwritten.

    Args:
        out: DOUBLES (layers,).
        matrix: COMPLEX_DOUBLES (pivots + layers, pivots + layers): its lower triangle, without I.
        pivots: The size of its top left block.
    """
    size = pivots + layers

    # Add I, or more where rounding would lose that, and eliminate the interference.
    trace = filled(DOUBLES, 0)
    for k in range(pivots):
        trace += real(matrix[k * size + k])
    noise_level = if_less(NOISE_FLOOR * trace, 1, 1, NOISE_FLOOR * trace)
    for k in range(pivots):
        matrix[k * size + k] += noise_level
    eliminate(matrix, size, pivots)

    # F is `gain`, and -E is `minus_error`.
    bordered = allocate(COMPLEX_DOUBLES, 4 * layers * layers)  # for `negated_inverse`
    clear(bordered, 4 * layers * layers)
    gain = after(matrix, pivots * size + pivots)
    factor = 1 / noise_level if by_streams else filled(DOUBLES, -1)
    for a in range(layers):
        for b in range(a + 1):
            gain[a * size + b] *= factor
            bordered[a * 2 * layers + b] = gain[a * size + b]
        bordered[a * 2 * layers + a] += 1 + NOISE_FLOOR * layers * real(gain[a * size + a])
    minus_error = negated_inverse(bordered, layers)

    # SINR = [F E]_rr / E_rr, in which the sign of E cancels.
    for r in range(layers):
        numerator = filled(DOUBLES, 0)
        for b in range(layers):
            numerator += real(entry_of(gain, size, r, b) * entry_of(minus_error, 2 * layers, b, r))
        ratio = numerator / real(minus_error[r * 2 * layers + r])
        out[r] = if_less(ratio, 0, 0, ratio + 0)  # NaN stays, and -0 does not
    release((bordered,))
