"""What an error in an interfering link costs.

Take a receive filter w that lets interference plus noise through at power 1, and z = w^H H v for an
interfering stream. An error E in that link changes log SINR by

    -2 Re(conj(z) w^H E v) - (1 - h) |w^H E v|^2,

where h is near 1 for a stream that the receiver nulls, and would null again. So an error matters as
far as its stream passes the filter (z), and along the directions of the filter (w) and of the
precoder (v).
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
from csistore.tucker.rate_control.serving_sensitivity import Gradients
from csistore.tucker.validation.uses import Use, sinr_floor


def interfering_costs(
    source: Network,
    bases: Bases,
    target: float,
    indexes: list[StreamIndex],
    transmissions: list[Transmission],
    uses: list[Use],
    receivers: Array,
) -> tuple[list[Gradients], dict[tuple[int, int, int], Array]]:
    """What the `receivers` add to each slot's gradients, and the costs of the links that end there.

    The costs are by (slot, user, station), and summed for each column of the receiver's basis.
    """
    interferences = interference_in_all_rows(source, indexes, transmissions, receivers)
    all_gradients, all_costs = [Gradients.zero(each) for each in transmissions], []
    for interference, sent, gradients_here, use in zip(
        interferences, transmissions, all_gradients, uses, strict=True
    ):
        all_costs.append(column_costs := np.zeros(interference.vectors.shape))
        for each in equaliser_inputs(interference, sent.signals):
            gradients, column_costs[each.rows] = _derivatives(
                bases, target, interference, each, use
            )
            gradients_here.signals[each.numbers[:, : each.own]] = gradients[:, : each.own]
            interference.vectors[each.rows] = gradients[:, each.own :]  # from here on, gradients
    costs = {}
    batches = link_batches(source, [interference.required for interference in interferences])
    for batch, position, row in (
        (x, *y) for x in batches for y in zip(x.positions, x.rows, strict=True)
    ):
        interference, gradients_here, streams = (
            interferences[batch.request],
            all_gradients[batch.request],
            indexes[batch.request],
        )
        user, station = (
            int(interference.required.users[position]),
            int(interference.required.stations[position]),
        )
        link = batch.records.link(row).at(streams.slot.instants.place[1])
        rows, numbers = interference.streams_over(position)
        is_sent = (numbers != streams.padding)[..., None]
        entries = rows[:, None], streams.column_of[numbers] * is_sent[..., 0]
        coefficients = streams.slot.instants.coefficients(
            link, user, station, interference.rows.instants[rows]
        )
        back = link.carry(
            coefficients, interference.vectors[entries] * is_sent, not streams.slot.uplink
        )
        gradients_here.precoders[numbers] += back
        column_costs = all_costs[batch.request][entries] * is_sent
        gradients_here.interference_costs[numbers] += (
            column_costs.sum(-1) * source.energies[user, station]
        )
        costs[batch.request, user, station] = column_costs.sum((0, 1))
    return all_gradients, costs


def _derivatives(
    bases: Bases, target: float, interference: ReceivedInterference, each: EqualiserInputs, use: Use
) -> tuple[Array, Array]:
    """For each stream as it arrives: the gradient of the streams' errors, summed with random signs.

    And for each interfering one, the variance that a unit error along each column of the
    receiver's basis adds. Both are (reception, stream, rank).
    """
    streams, own, mine = interference.streams, each.own, np.arange(each.own)
    sinr, all_filters = lmmse(each.vectors, own), filters(each.vectors)
    roots = np.sqrt(np.where(sinr > 0, sinr, np.inf))
    own_filters = all_filters[:, :own] * ((1 + sinr) / roots)[..., None]
    passed = own_filters.conj() @ each.vectors.mT  # z, as (reception, own stream, stream)
    passed[:, mine, mine] = -1 / roots
    passed *= each.amplitudes[:, None]
    own_filters *= (sinr / np.maximum(sinr, sinr_floor(use) or 1e-300))[..., None]
    signs = np.random.default_rng(each.numbers[0, :own]).choice([-2, 2], sinr.shape)
    gradients = passed.mT @ (signs[..., None] * own_filters)

    # The squared term adds up over links, to a bias of about the size of the target.
    unnulled = (1 - np.vecdot(each.vectors, all_filters).real).clip(0) * each.amplitudes**2
    from_other_cell = (
        streams.stations[each.numbers] != streams.stations[each.numbers[:, :own]].max(1)[:, None]
    )
    variances = 2 * (squared(passed) + target * (unnulled * from_other_cell)[:, None])
    receivers, along = interference.rows.receivers[each.rows], np.zeros(own_filters.shape)
    for receiver in np.unique(receivers).tolist():
        basis = streams.slot.ends(*bases.of(receiver, receiver)).receiver
        along[receivers == receiver] = squared(own_filters[receivers == receiver] @ basis.conj())
    return gradients, variances[..., own:].mT @ along
