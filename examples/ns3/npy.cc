#include "npy.h"

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <stdexcept>
#include <string_view>

namespace csistore
{
namespace
{

constexpr std::string_view NPY_START("\x93NUMPY\x01\x00", 8); // with the format's version, 1.0
constexpr std::string_view ZIP_MEMBER_START("PK\x03\x04");

void
Require(bool condition, const std::string& otherwise)
{
    if (!condition)
    {
        throw std::runtime_error("The answer is not csistore's .npz file: " + otherwise + ".");
    }
}

/// Removes the first `count` bytes from `rest`, and returns them.
std::string_view
Take(std::string_view& rest, size_t count)
{
    Require(count <= rest.size(), "it ends too early");
    const auto taken = rest.substr(0, count);
    rest.remove_prefix(count);
    return taken;
}

size_t
TakeUint16(std::string_view& rest)
{
    const auto bytes = Take(rest, 2);
    return static_cast<unsigned char>(bytes[0]) + 256 * static_cast<unsigned char>(bytes[1]);
}

std::string
Between(std::string_view text, const std::string& before, char after)
{
    const size_t start = text.find(before);
    Require(start != text.npos, "an array's header lacks " + before);
    text.remove_prefix(start + before.size());
    return std::string(text.substr(0, text.find(after)));
}

/// As a Python tuple.
std::string
ToString(const Shape& shape)
{
    std::string text;
    for (size_t length : shape)
    {
        text += (text.empty() ? "" : ", ") + std::to_string(length);
    }
    return "(" + text + (shape.size() == 1 ? ",)" : ")");
}

NpyArray
TakeArray(std::string_view& rest)
{
    Require(Take(rest, NPY_START.size()) == NPY_START, "a member is not a plain array");
    const size_t headerSize = TakeUint16(rest);
    const auto header = Take(rest, headerSize);
    Require(Between(header, "'fortran_order': ", ',') == "False", "an array is in Fortran order");

    NpyArray array;
    array.type = Between(header, "'descr': '", '\'');
    char byteOrder = 0;
    char kind = 0;
    size_t size = 0;
    std::istringstream(array.type) >> byteOrder >> kind >> size;
    size *= kind == 'U' ? sizeof(char32_t) : 1;

    std::istringstream lengths(Between(header, "'shape': (", ')'));
    for (size_t length = 0; lengths >> length; lengths.ignore(1))
    {
        Require(length == 0 || size <= rest.size() / length, "it ends too early");
        array.shape.push_back(length);
        size *= length;
    }
    array.bytes = Take(rest, size);
    return array;
}

template <typename T>
std::vector<T>
Values(const NpyArray& array, const std::string& type, const Shape& shape)
{
    Require(array.type == type && array.shape == shape,
            "an array is " + ToString(array.shape) + " of " + array.type + ", and not " +
                ToString(shape) + " of " + type);
    std::vector<T> values(array.bytes.size() / sizeof(T));
    array.bytes.copy(reinterpret_cast<char*>(values.data()), values.size() * sizeof(T));
    return values;
}

template <typename T>
void
Write(const std::string& path,
      const std::string& type,
      const Shape& shape,
      const std::vector<T>& values)
{
    std::string header =
        "{'descr': '" + type + "', 'fortran_order': False, 'shape': " + ToString(shape) + "}";
    // The numbers start at a multiple of 64 bytes, after the header's size and its newline.
    header.append(63 - (NPY_START.size() + 2 + header.size()) % 64, ' ').append("\n");

    std::ofstream file(path, std::ios::binary);
    file << NPY_START << char(header.size() % 256) << char(header.size() / 256) << header;
    file.write(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(T));
    file.close();
    if (!file)
    {
        throw std::runtime_error("Cannot write " + path + ": " + std::strerror(errno) + ".");
    }
}

} // namespace

std::vector<double>
NpyArray::Reals(const Shape& expected) const
{
    return Values<double>(*this, "<f8", expected);
}

std::vector<std::complex<float>>
NpyArray::Complexes(const Shape& expected) const
{
    return Values<std::complex<float>>(*this, "<c8", expected);
}

std::vector<std::string>
NpyArray::Texts() const
{
    Require(type.rfind("<U", 0) == 0 && shape.size() == 1, "an array is not a list of strings");
    const auto characters = Values<char32_t>(*this, type, shape);
    std::vector<std::string> texts;
    for (size_t i = 0; i < shape[0]; ++i)
    {
        const size_t width = characters.size() / shape[0];
        const std::u32string padded(characters.data() + i * width, width);
        // A path is the standard library's one converter to UTF-8 that is not deprecated.
        const auto text = std::filesystem::path(padded.c_str()).u8string();
        texts.emplace_back(text.begin(), text.end());
    }
    return texts;
}

std::map<std::string, NpyArray>
ReadNpz(const std::string& file)
{
    std::map<std::string, NpyArray> arrays;
    std::string_view rest = file;
    while (Take(rest, ZIP_MEMBER_START.size()) == ZIP_MEMBER_START)
    {
        Take(rest, 22); // up to the size of the name: the array's own header gives its size
        const size_t nameSize = TakeUint16(rest);
        const size_t extraSize = TakeUint16(rest);
        const auto name = Take(rest, nameSize);
        Take(rest, extraSize);
        arrays[std::string(name.substr(0, name.rfind(".npy")))] = TakeArray(rest);
    }
    Require(!arrays.empty(), "it has no arrays");
    return arrays;
}

void
WriteNpy(const std::string& path, const Shape& shape, const std::vector<double>& values)
{
    Write(path, "<f8", shape, values);
}

void
WriteNpy(const std::string& path,
         const Shape& shape,
         const std::vector<std::complex<float>>& values)
{
    Write(path, "<c8", shape, values);
}

} // namespace csistore
