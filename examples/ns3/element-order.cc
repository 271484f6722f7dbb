#include "element-order.h"

namespace csistore
{

std::vector<size_t>
AntennaIndices(size_t rows, size_t columns, size_t polarisations, ElementOrder order)
{
    std::vector<size_t> antennas;
    for (size_t polarisation = 0; polarisation < polarisations; ++polarisation)
    {
        for (size_t row = 0; row < rows; ++row) // from the bottom
        {
            for (size_t column = 0; column < columns; ++column)
            {
                const size_t place = order == ElementOrder::BY_ROWS
                                         ? row * columns + column
                                         : column * rows + (rows - 1 - row);
                antennas.push_back(polarisation * rows * columns + place);
            }
        }
    }
    return antennas;
}

} // namespace csistore
