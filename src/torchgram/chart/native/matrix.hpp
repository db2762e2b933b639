// The two semirings, and the one matrix product that does nearly all the arithmetic of every kernel.
#pragma once

#include <array>

#include "vectors.hpp"

namespace torchgram {

// Ordinary weights. As in Python's RESCALED, a cell also has the exponent of a power of two that was taken out.
struct Sum {
    static constexpr bool kRescaled = true;
    template <class T>
    static constexpr T kZero = 0;
    template <class V>
    static V add(V one, V other) {
        return one + other;
    }
    template <class V, class T>
    static V add_product(V sum, T left, V right) {
        return sum + left * right;
    }
};

// Log-weights, of which the best is kept, as in Python's MAX.
struct Max {
    static constexpr bool kRescaled = false;
    template <class T>
    static constexpr T kZero = -kInfinity<T>;
    template <class V>
    static V add(V one, V other) {
        return one > other ? one : other;
    }
    template <class V, class T>
    static V add_product(V best, T left, V right) {
        return add(best, left + right);
    }
};

template <class T>
struct Rows {
    T* data;
    Index stride;
    T* operator[](Index row) const { return data + row * stride; }
    T& at(Index row, Index column) const { return data[row * stride + column]; }
    Rows from(Index row, Index column) const { return {&at(row, column), stride}; }
};

// The same memory, read as the transposed matrix.
template <class T>
struct Transposed {
    Rows<T> rows;
    T& at(Index row, Index column) const { return rows.at(column, row); }
    Transposed from(Index row, Index column) const { return {rows.from(column, row)}; }
};

enum class Write { kReplace, kAdd };

// A strip of the product, `Width` vectors wide, in tiles of `Height` rows whose sums stay in registers throughout.
template <class Semiring, Index Height, Index Width, class T, class Left>
[[gnu::noinline]] void multiply_tiles(Index tiles, Index depth, Left left, const Rows<T>& right, const Rows<T>& out,
                                      Write write) {
    const Index right_stride = right.stride, out_stride = out.stride;
    T* target = out.data;
    for (; tiles > 0; --tiles, left = left.from(Height, 0)) {
        Vector<T> sums[Height][Width];
#pragma GCC unroll 32
        for (Index n = 0; n < Height * Width; ++n) {
            sums[n / Width][n % Width] = broadcast(Semiring::template kZero<T>);
        }
        const T* terms = right.data;
        for (Index k = 0; k < depth; ++k, terms += right_stride) {
#pragma GCC unroll 32
            for (Index n = 0; n < Height * Width; ++n) {
                Vector<T>& sum = sums[n / Width][n % Width];
                sum = Semiring::add_product(sum, left.at(n / Width, k), load(terms + n % Width * kLanes<T>));
            }
        }
#pragma GCC unroll 16
        for (Index row = 0; row < Height; ++row, target += out_stride) {
#pragma GCC unroll 4
            for (Index column = 0; column < Width; ++column) {
                T* place = target + column * kLanes<T>;
                store(place, write == Write::kAdd ? Semiring::add(sums[row][column], load(place)) : sums[row][column]);
            }
            // This stops the compiler from computing every row's address beforehand, with no registers to hold them.
            asm("" : "+r"(target));
        }
    }
}

// All the rows of a strip: as many of the tallest tiles as fit, and then one tile of the height that is left.
template <class Semiring, Index Width, class T, class Left, std::size_t... Shorter>
void multiply_strip(Index rows, Index depth, Left left, Rows<T> right, Rows<T> out, Write write,
                    std::index_sequence<Shorter...> /*heights*/) {
    constexpr Index height = sizeof...(Shorter);
    static constexpr std::array tiles{multiply_tiles<Semiring, Shorter + 1, Width, T, Left>...};
    const Index rest = rows % height;
    if (rows >= height) {
        tiles.back()(rows / height, depth, left, right, out, write);
    }
    if (rest > 0) {
        tiles[rest - 1](1, depth, left.from(rows - rest, 0), right, out.from(rows - rest, 0), write);
    }
}

// The vectors in a row of a tile. SSE needs an extra step to spread each number of `left`, which wide tiles repay.
constexpr Index kTileWidth = kVectorBytes == 16 ? 4 : kRegisters / 8;

// out[rows, columns] = left[rows, depth] · right[depth, columns] in a semiring. `columns` is padded.
template <class Semiring = Sum, Index Width = kTileWidth, class T, class Left>
void multiply(Index rows, Index depth, Index columns, Left left, Rows<T> right, Rows<T> out, Write write) {
    // The sums take up to three quarters of the registers, and the part of `right` that they read half the first cache.
    constexpr auto heights = std::make_index_sequence<std::min<Index>(kRegisters * 3 / 4 / Width, 8)>();
    constexpr Index part = 16384 / (Width * kVectorBytes);
    Index column = 0;
    for (; column + Width * kLanes<T> <= columns; column += Width * kLanes<T>) {
        for (Index k = 0; k == 0 || k < depth; k += part) {
            multiply_strip<Semiring, Width>(rows, std::min(part, depth - k), left.from(0, k), right.from(k, column),
                                            out.from(0, column), k == 0 ? write : Write::kAdd, heights);
        }
    }
    if constexpr (Width > 1) {
        if (column < columns) {
            multiply<Semiring, Width / 2>(rows, depth, columns - column, left, right.from(0, column),
                                          out.from(0, column), write);
        }
    }
}

}  // namespace torchgram
