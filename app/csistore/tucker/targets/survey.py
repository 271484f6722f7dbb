"""What an error in each entry of each core does to SINR.

With a receive filter w that lets interference plus noise through at power 1, an error E in an
interfering link changes log SINR by -2 Re(conj(z) w^H E v) - |w^H E v|^2, where z = w^H H v. So an
error matters as far as its link is heard (z), and only along the directions in which the user
listens (w) and the station sends (v). An error in a serving link also turns that user's precoder
by E^H u / sigma, which everyone who hears the station then feels.

All of this is averaged over draws of path phases, and reduced to a weight for each link that is a
product of an rx and a tx profile. The weights only share out precision: a search sets its level.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from csistore.channel import Bases, Network, Runner, Schedule
from csistore.channel.instants import Instants
from csistore.channel.linalg import Array, adjoint, row_gram, squared
from csistore.channel.radio.beams import Beams, form_beams
from csistore.channel.radio.lmmse import lmmse, receive, split_instants, split_users
from csistore.tucker.coding.spectra import Profiles

# Singular values that lie close together turn a precoder further than E^H u / sigma alone.
_TURNING = 8


@dataclass(frozen=True)
class Survey:
    """The exact network over some draws. Apart from `sinr`, each array is a mean over them."""

    sinr: Array  # (draw, user, stream)
    heard: Array  # (user, station): the sum of |z|^2 over the station's and the user's streams
    listening: Array  # (user, rx): |w|^2 along each column of A
    sending: Array  # (station, tx): |v|^2 along each column of B
    weakness: Array  # (user,): 1 / sigma^2 of the streams that are sent
    deficient: Array  # (user,): whether a stream is ever silent for lack of rank


def survey(
    source: Network, schedule: Schedule, bases: Bases, draws: Instants, runner: Runner
) -> Survey:
    users, stations, rx, tx, _ = source.shape
    found = Survey(
        sinr=np.zeros((len(draws), users, schedule.conditions.streams)),
        heard=np.zeros((users, stations)),
        listening=np.zeros((users, rx)),
        sending=np.zeros((stations, tx)),
        weakness=np.zeros(users),
        deficient=np.zeros(users, bool),
    )
    for part in split_instants(source, schedule, draws, runner):
        beams = form_beams(source, schedule, part, runner)
        _note_beams(found, beams, bases, len(draws))
        blocks = split_users(source, schedule.users, beams, part, runner)
        tasks = (partial(_listen, source, schedule, part, beams.for_users(b), b) for b in blocks)
        for block, (sinr, heard, filters) in zip(
            blocks, runner.run(tasks, len(blocks)), strict=True
        ):
            found.sinr[part.span.start : part.span.stop, block] = sinr.swapaxes(0, 1)
            found.heard[block] += heard / len(draws)
            for user, covariance in zip(block, filters, strict=True):
                found.listening[user] += _along(bases.of(user, 0)[0], covariance) / len(draws)
    return found


def _note_beams(found: Survey, beams: Beams, bases: Bases, draws: int) -> None:
    for station, precoders in beams.interfering.items():
        covariance = row_gram(precoders.reshape(len(precoders), -1))
        along = _along(bases.of(0, station)[1], covariance)
        found.sending[station] += along / (draws * precoders.shape[2])
    for user, signals in beams.signals.items():
        gains = squared(signals.astype(np.complex128)).sum(1)  # (draw, stream)
        found.weakness[user] += (1 / gains[gains > 0]).sum() / (draws * gains.shape[1])
        found.deficient[user] |= gains.any() and not gains.all()


def _listen(
    source: Network, schedule: Schedule, draws: Instants, beams: Beams, users: Array
) -> tuple[Array, Array, Array]:
    """For these users: SINR, and the sums over draws of `heard` and of w w^H."""
    own, interfering = receive(source, schedule, draws, beams, users)
    sinr, filters = lmmse(own, interfering)
    scales = np.divide(1 + sinr, np.sqrt(sinr), out=np.zeros_like(sinr), where=sinr > 0)
    filters *= scales[..., None, :]
    by_stream = squared(adjoint(filters) @ interfering).sum((1, 2))
    senders = np.repeat(list(beams.interfering), [v.shape[2] for v in beams.interfering.values()])
    heard = by_stream @ (senders[:, None] == np.arange(source.shape.stations))
    covariances = np.einsum("utis,utjs->uij", filters, filters.conj(), optimize=True)
    return sinr, heard, covariances / (schedule.conditions.noise * schedule.conditions.streams)


def _along(basis: Array, covariance: Array) -> Array:
    return np.asarray((basis.conj() * (covariance @ basis)).real.sum(0).clip(0))


def sinr_weights(
    source: Network, schedule: Schedule, found: Survey, spectra: Profiles, target: float
) -> Profiles:
    """The variance of log SINR for a unit squared error in each entry of cores of norm 1."""
    users, stations, rx, _, _ = source.shape
    streams, energies = schedule.conditions.streams, source.energies
    senders = np.array([len(schedule.interferers.get(k, ())) for k in range(stations)])
    # The squared term adds up over links, to a bias of about the size of the target.
    exposure = 2 * (found.heard + target * streams**2 * senders)
    rx_weights = (exposure * energies)[..., None] * found.listening[:, None]
    tx_weights = np.repeat(found.sending[None], users, 0)

    through = 2 * found.heard * energies * (spectra.rx * found.listening[:, None]).sum(-1)
    victims = np.einsum("uk,ukj->kj", through, spectra.tx) / np.maximum(senders, 1)[:, None]
    for user, station in enumerate(schedule.serving):
        link = user, station
        turned = 2 * spectra.tx[link] + victims[station] * (user in schedule.interferers[station])
        turned *= _TURNING / rx * found.weakness[user] * energies[link]
        tx_weights[link] = turned + rx_weights[link].mean() * tx_weights[link]
        rx_weights[link] = 1
    return Profiles(rx_weights, tx_weights)
