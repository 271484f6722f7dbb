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
from csistore.channel.radio.beams import Beams
from csistore.channel.radio.hearing import Hearing, Receptions
from csistore.channel.radio.lmmse import filters, lmmse
from csistore.channel.radio.sinr import listen
from csistore.channel.radio.traffic import Traffic
from csistore.channel.radio.visits import visits
from csistore.tucker.targets.turning import Pulls
from csistore.tucker.targets.uses import Use, sinr_floor


def interfering_costs(
    source: Network,
    bases: Bases,
    target: float,
    traffics: list[Traffic],
    beams: list[Beams],
    uses: list[Use],
    block: Array,
) -> tuple[list[Pulls], dict[tuple[int, int, int], Array]]:
    """The receivers' pulls on each traffic, and the costs of the links that they hear.

    Those are by (traffic, user, station), and summed for each column of the receiver's basis.
    """
    hearings = [Hearing(source, *each, block) for each in zip(traffics, beams, strict=True)]
    listen(source, hearings)
    pulls, exposures = [Pulls.zero(each) for each in beams], []
    for hearing, pull, use in zip(hearings, pulls, uses, strict=True):
        exposures.append(exposure := np.zeros(hearing.heard.shape))
        for each in hearing.receptions():
            gradients, exposure[each.rows] = _derivatives(bases, target, hearing, each, use)
            pull.signals[each.numbers[:, : each.own]] = gradients[:, : each.own]
            hearing.heard[each.rows] = gradients[:, each.own :]  # from here on, gradients
    costs = {}
    for visit in visits(source, [hearing.wanted for hearing in hearings]):
        hearing, pull, traffic = hearings[visit.number], pulls[visit.number], traffics[visit.number]
        (((user, station), link),) = visit.table.links.items()
        rows, numbers = hearing.crossing(visit.places[0])
        sent = (numbers != traffic.none)[..., None]
        arrivals = rows[:, None], traffic.columns[numbers] * sent[..., 0]
        coefficients = traffic.slot.instants.coefficients(
            link, user, station, hearing.instants[rows]
        )
        back = link.carry(coefficients, hearing.heard[arrivals] * sent, not traffic.slot.uplink)
        pull.precoders[numbers] += back
        exposure = exposures[visit.number][arrivals] * sent
        pull.felt[numbers] += exposure.sum(-1) * source.energies[user, station]
        costs[visit.number, user, station] = exposure.sum((0, 1))
    return pulls, costs


def _derivatives(
    bases: Bases, target: float, hearing: Hearing, each: Receptions, use: Use
) -> tuple[Array, Array]:
    """For each stream as it arrives: the gradient of the streams' errors, summed with random signs.

    And for each interfering one, the variance that a unit error along each column of the
    receiver's basis adds. Both are (reception, stream, rank).
    """
    traffic, own, mine = hearing.traffic, each.own, np.arange(each.own)
    sinr, all_filters = lmmse(each.vectors, own), filters(each.vectors)
    roots = np.sqrt(np.where(sinr > 0, sinr, np.inf))
    listening = all_filters[:, :own] * ((1 + sinr) / roots)[..., None]
    passed = listening.conj() @ each.vectors.mT  # z, as (reception, own stream, stream)
    passed[:, mine, mine] = -1 / roots
    passed *= each.scales[:, None]
    listening *= (sinr / np.maximum(sinr, sinr_floor(use) or 1e-300))[..., None]
    signs = np.random.default_rng(each.numbers[0, :own]).choice([-2, 2], sinr.shape)
    gradients = passed.mT @ (signs[..., None] * listening)

    # The squared term adds up over links, to a bias of about the size of the target.
    unnulled = (1 - np.vecdot(each.vectors, all_filters).real).clip(0) * each.scales**2
    foreign = (
        traffic.stations[each.numbers] != traffic.stations[each.numbers[:, :own]].max(1)[:, None]
    )
    variances = 2 * (squared(passed) + target * (unnulled * foreign)[:, None])
    receivers, along = hearing.receivers[each.rows], np.zeros(listening.shape)
    for receiver in np.unique(receivers).tolist():
        basis = bases.of(receiver, receiver)[traffic.slot.uplink]
        along[receivers == receiver] = squared(listening[receivers == receiver] @ basis.conj())
    return gradients, variances[..., own:].mT @ along
