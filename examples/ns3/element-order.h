// Which of a data set's antennas each element of an ns-3 array is.
#pragma once

#include <cstddef>
#include <vector>

namespace csistore
{

/// How a data set numbers an array's antennas. In both, one polarisation follows the other.
enum class ElementOrder
{
    BY_COLUMNS, ///< Sionna's, which csistore's NR routes assume: each column from the top down
    BY_ROWS,    ///< ns-3's own: row after row, from the bottom up
};

/// The data set's antenna for each element of an ns3::UniformPlanarArray.
std::vector<size_t> AntennaIndices(size_t rows,
                                   size_t columns,
                                   size_t polarisations,
                                   ElementOrder order);

} // namespace csistore
