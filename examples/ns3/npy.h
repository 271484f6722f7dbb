// NumPy's array files, as far as csistore's answers and uploads need them.
// Numbers are little-endian, as the machine's must be, and the last axis runs fastest.
#pragma once

#include <complex>
#include <map>
#include <string>
#include <vector>

namespace csistore
{

using Shape = std::vector<size_t>;

/// One array of an .npz file. Its methods throw if it has another type or shape.
struct NpyArray
{
    std::string type; ///< in NumPy's notation, such as "<f8"
    Shape shape;
    std::string bytes;

    std::vector<double> Reals(const Shape& expected) const;
    std::vector<std::complex<float>> Complexes(const Shape& expected) const;
    /// A list of strings, in UTF-8.
    std::vector<std::string> Texts() const;
};

/// The arrays of an uncompressed .npz file, by their names.
std::map<std::string, NpyArray> ReadNpz(const std::string& file);

void WriteNpy(const std::string& path, const Shape& shape, const std::vector<double>& values);
void WriteNpy(const std::string& path,
              const Shape& shape,
              const std::vector<std::complex<float>>& values);

} // namespace csistore
