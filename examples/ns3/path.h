// One path of a link from a station to a user, as csistore defines it.
#pragma once

#include <complex>
#include <vector>

namespace csistore
{

/// At the time t and the offset f from the carrier, a path adds to its link's channel
/// gains exp(-2 pi j f delay) exp(2 pi j doppler (t - the snapshot's time)).
struct Path
{
    std::vector<std::complex<float>> gains; ///< (user's antenna, station's antenna)
    double delay = 0;                       ///< in seconds
    double doppler = 0;                     ///< in hertz
};

} // namespace csistore
