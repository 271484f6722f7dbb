"""What an error in an interfering link costs.

Take a receive filter w that lets interference plus noise through at power 1, and z = w^H H v for an
interfering stream. An error E in that link changes log SINR by

    -2 Re(conj(z) w^H E v) - (1 - h) |w^H E v|^2,

where h is near 1 for a stream that the receiver nulls, and would null again. So an error matters as
far as its link is heard (z), and along the directions in which the receiver listens (w) and the
sender sends (v).
"""

import numpy as np

from csistore.channel import Bases, Network
from csistore.channel.linalg import Array, squared
from csistore.sinr.equalisation import EqualiserInputs, equaliser_inputs
from csistore.sinr.interference import ReceivedInterference, interference_in_all_rows
from csistore.sinr.link_batches import link_batches
from csistore.sinr.lmmse import filters, lmmse
from csistore.sinr.signals import Transmission
from csistore.sinr.streams import StreamIndex
from csistore.tucker.rate_control.serving_sensitivity import Pulls
from csistore.tucker.validation.uses import Use, sinr_floor


def interfering_costs(
    source: Network,
    bases: Bases,
    target: float,
    traffics: list[StreamIndex],
    beams: list[Transmission],
    uses: list[Use],
    block: Array,
) -> tuple[list[Pulls], dict[tuple[int, int, int], Array]]:
    """The receivers' pulls on each traffic, and the costs of the links that they hear.

    Those are by (traffic, user, station), and summed for each column of the receiver's basis.
    """
    hearings = interference_in_all_rows(source, traffics, beams, block)
    pulls, exposures = [Pulls.zero(each) for each in beams], []
    for hearing, sent, pull, use in zip(hearings, beams, pulls, uses, strict=True):
        exposures.append(exposure := np.zeros(hearing.vectors.shape))
        for each in equaliser_inputs(hearing, sent.signals):
            gradients, exposure[each.rows] = _derivatives(bases, target, hearing, each, use)
            pull.signals[each.numbers[:, : each.own]] = gradients[:, : each.own]
            hearing.vectors[each.rows] = gradients[:, each.own :]  # from here on, gradients
    costs = {}
    batches = link_batches(source, [hearing.required for hearing in hearings])
    for visit, position, row in (
        (x, *y) for x in batches for y in zip(x.positions, x.rows, strict=True)
    ):
        hearing, pull, traffic = (
            hearings[visit.request],
            pulls[visit.request],
            traffics[visit.request],
        )
        user, station = (
            int(hearing.required.users[position]),
            int(hearing.required.stations[position]),
        )
        link = visit.records.link(row).at(traffic.slot.instants.place[1])
        rows, numbers = hearing.streams_over(position)
        is_sent = (numbers != traffic.padding)[..., None]
        arrivals = rows[:, None], traffic.column_of[numbers] * is_sent[..., 0]
        coefficients = traffic.slot.instants.coefficients(
            link, user, station, hearing.rows.instants[rows]
        )
        back = link.carry(
            coefficients, hearing.vectors[arrivals] * is_sent, not traffic.slot.uplink
        )
        pull.precoders[numbers] += back
        exposure = exposures[visit.request][arrivals] * is_sent
        pull.felt[numbers] += exposure.sum(-1) * source.energies[user, station]
        costs[visit.request, user, station] = exposure.sum((0, 1))
    return pulls, costs


def _derivatives(
    bases: Bases, target: float, hearing: ReceivedInterference, each: EqualiserInputs, use: Use
) -> tuple[Array, Array]:
    """For each stream as it arrives: the gradient of the streams' errors, summed with random signs.

    And for each interfering one, the variance that a unit error along each column of the
    receiver's basis adds. Both are (reception, stream, rank).
    """
    traffic, own, mine = hearing.streams, each.own, np.arange(each.own)
    sinr, all_filters = lmmse(each.vectors, own), filters(each.vectors)
    roots = np.sqrt(np.where(sinr > 0, sinr, np.inf))
    listening = all_filters[:, :own] * ((1 + sinr) / roots)[..., None]
    passed = listening.conj() @ each.vectors.mT  # z, as (reception, own stream, stream)
    passed[:, mine, mine] = -1 / roots
    passed *= each.amplitudes[:, None]
    listening *= (sinr / np.maximum(sinr, sinr_floor(use) or 1e-300))[..., None]
    signs = np.random.default_rng(each.numbers[0, :own]).choice([-2, 2], sinr.shape)
    gradients = passed.mT @ (signs[..., None] * listening)

    # The squared term adds up over links, to a bias of about the size of the target.
    unnulled = (1 - np.vecdot(each.vectors, all_filters).real).clip(0) * each.amplitudes**2
    foreign = (
        traffic.stations[each.numbers] != traffic.stations[each.numbers[:, :own]].max(1)[:, None]
    )
    variances = 2 * (squared(passed) + target * (unnulled * foreign)[:, None])
    receivers, along = hearing.rows.receivers[each.rows], np.zeros(listening.shape)
    for receiver in np.unique(receivers).tolist():
        basis = bases.of(receiver, receiver)[traffic.slot.uplink]
        along[receivers == receiver] = squared(listening[receivers == receiver] @ basis.conj())
    return gradients, variances[..., own:].mT @ along
