// Vectors as wide as the instruction set that this file is compiled for, through the compiler's vector extensions.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace torchgram {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

// Every row is padded to whole panels of this many numbers. A panel is whole vectors in every build.
constexpr Index kPanel = 16;

constexpr Index padded(Index size) { return (size + kPanel - 1) / kPanel * kPanel; }

template <class T>
struct VectorOf {
    using Bits = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
    // NOLINTBEGIN(modernize-use-using): GCC ignores the attribute on an alias of a dependent type.
    typedef T Numbers __attribute__((vector_size(kVectorBytes)));
    typedef Bits Integers __attribute__((vector_size(kVectorBytes)));
    typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
    // NOLINTEND(modernize-use-using)
};

template <class T>
using Vector = typename VectorOf<T>::Numbers;
template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

template <class To, class From>
To reinterpret(const From& from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

template <class T>
Vector<T> load(const T* source) {
    return *reinterpret_cast<const typename VectorOf<T>::Unaligned*>(source);
}

template <class T>
void store(T* target, Vector<T> vector) {
    *reinterpret_cast<typename VectorOf<T>::Unaligned*>(target) = vector;
}

template <class T>
Vector<T> broadcast(T value) {
    return value - Vector<T>{};
}

// target[i] = operation(sources[i]...), over a padded row.
template <class T, class Operation, class... Sources>
void map_row(Index size, T* target, Operation operation, const Sources*... sources) {
    for (Index i = 0; i < size; i += kLanes<T>) {
        store(target + i, operation(load(sources + i)...));
    }
}

template <class T>
void clear_row(Index size, T* target) {
    map_row(size, target, [] { return Vector<T>{}; });
}

template <class T>
void add_scaled(Index size, T* target, const T* source, T factor) {
    map_row(size, target, [=](auto sum, auto term) { return sum + term * factor; }, target, source);
}

template <class T>
void copy_scaled(Index size, T* target, const T* source, T factor) {
    map_row(size, target, [=](auto term) { return term * factor; }, source);
}

// Copies a row that is not padded, and pads the copy.
template <class T>
void copy_padded(Index size, T* target, const T* source, T padding) {
    const Index whole = size / kLanes<T> * kLanes<T>;
    map_row(padded(size) - whole, target + whole, [=] { return broadcast(padding); });
    // The last vector overlaps the one before it.
    for (Index i = 0; i < size && whole > 0; i += kLanes<T>) {
        const Index first = std::min(i, size - kLanes<T>);
        store(target + first, load(source + first));
    }
    if (whole == 0) {
        std::copy_n(source, size, target);
    }
}

// Adds to a row that is not padded.
template <class T>
void add_unpadded(Index size, T* target, const T* source) {
    const Index whole = size / kLanes<T> * kLanes<T>;
    add_scaled(whole, target, source, T{1});
    for (Index i = whole; i < size; ++i) {
        target[i] += source[i];
    }
}

// Alternates the numbers of two vectors' first halves, or of their second halves.
template <class T, std::size_t Half, std::size_t... Lane>
Vector<T> interleave(Vector<T> even, Vector<T> odd, std::index_sequence<Lane...> /*lanes*/) {
    constexpr std::size_t lanes = sizeof...(Lane);
#if defined(__clang__)
    return __builtin_shufflevector(even, odd, ((Half * lanes + Lane) / 2 + Lane % 2 * lanes)...);
#else
    return __builtin_shuffle(even, odd,
                             typename VectorOf<T>::Integers{(Half * lanes + Lane) / 2 + Lane % 2 * lanes...});
#endif
}

// Combines a vector's numbers by an operation whose order does not matter.
template <class T, class Operation>
T fold(Vector<T> vector, Operation operation) {
    constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
#pragma GCC unroll 4
    for (Index left = kLanes<T>; left > 1; left /= 2) {
        vector = operation(interleave<T, 0>(vector, vector, lanes), interleave<T, 1>(vector, vector, lanes));
    }
    return vector[0];
}

// target[i] += the sum of the numbers of vectors[i]. There are half as many vectors as each has lanes.
template <class T>
[[gnu::always_inline]] inline void add_totals(std::array<Vector<T>, kLanes<T> / 2> vectors, T* target) {
    constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
    // Each round halves the vectors, and leaves every one of their sums spread over half as many lanes.
#pragma GCC unroll 4
    for (Index half = kLanes<T> / 4; half > 0; half /= 2) {
#pragma GCC unroll 4
        for (Index i = 0; i < half; ++i) {
            vectors[i] = interleave<T, 0>(vectors[i], vectors[i + half], lanes) +
                         interleave<T, 1>(vectors[i], vectors[i + half], lanes);
        }
    }
    // NOLINTNEXTLINE(modernize-use-using): GCC ignores the attribute on an alias of a dependent type.
    typedef T Half __attribute__((vector_size(kVectorBytes / 2), aligned(sizeof(T))));
    const auto* halves = reinterpret_cast<const Half*>(vectors.data());
    *reinterpret_cast<Half*>(target) += halves[0] + halves[1];
}

// Bit i says that lane i has another value than this.
template <class T>
unsigned lanes_unlike(Vector<T> vector, T value) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) {
        return _mm512_cmp_ps_mask(vector, broadcast(value), _CMP_NEQ_UQ);
    }
#endif
    unsigned bits = 0;
#pragma GCC unroll 16
    for (Index lane = 0; lane < kLanes<T>; ++lane) {
        bits |= static_cast<unsigned>(vector[lane] != value) << lane;
    }
    return bits;
}

// The largest number of a padded row.
template <class T>
T largest(Index size, const T* row) {
    const auto larger = [](auto one, auto other) { return one > other ? one : other; };
    Vector<T> top = load(row);
    for (Index i = kLanes<T>; i < size; i += kLanes<T>) {
        top = larger(top, load(row + i));
    }
    return fold<T>(top, larger);
}

// target[j][i] = source[i][j]. `columns` is padded, and the target gets zeros from `rows` up to a whole vector.
template <class T>
void transpose(Index rows, Index columns, const T* source, Index source_stride, T* target, Index target_stride) {
    constexpr Index n = kLanes<T>;
    constexpr auto lanes = std::make_index_sequence<n>();
    for (Index row = 0; row < rows; row += n) {
        for (Index column = 0; column < columns; column += n) {
            Vector<T> tile[n];
            Vector<T> next[n];
#pragma GCC unroll 16
            for (Index i = 0; i < n; ++i) {
                tile[i] = row + i < rows ? load(source + (row + i) * source_stride + column) : Vector<T>{};
            }
            // A square of 2^k rows is transposed by k perfect shuffles.
#pragma GCC unroll 4
            for (Index round = 1; round < n; round *= 2) {
#pragma GCC unroll 8
                for (Index i = 0; i < n / 2; ++i) {
                    next[2 * i] = interleave<T, 0>(tile[i], tile[i + n / 2], lanes);
                    next[2 * i + 1] = interleave<T, 1>(tile[i], tile[i + n / 2], lanes);
                }
#pragma GCC unroll 16
                for (Index i = 0; i < n; ++i) {
                    tile[i] = next[i];
                }
            }
#pragma GCC unroll 16
            for (Index i = 0; i < n; ++i) {
                store(target + (column + i) * target_stride + row, tile[i]);
            }
        }
    }
}

template <class T>
constexpr int kMantissaBits = std::numeric_limits<T>::digits - 1;
template <class T>
constexpr int kBias = std::numeric_limits<T>::max_exponent - 1;
constexpr double kLog2 = 0.693147180559945309417;

// 2 to a whole power that is not above the range of T; 0 below that range.
template <class T>
T power_of_two(T exponent) {
    using Bits = typename VectorOf<T>::Bits;
    const T biased = exponent + kBias<T>;
    return biased > 0 ? reinterpret<T>(static_cast<Bits>(static_cast<int>(biased)) << kMantissaBits<T>) : 0;
}

// The e for which a positive number is at least 2^(e - 1) and below 2^e.
template <class T>
T exponent_of(T value) {
    return static_cast<T>(static_cast<int>(reinterpret<typename VectorOf<T>::Bits>(value) >> kMantissaBits<T>) -
                          kBias<T> + 1);
}

// exp(x) for x of about 0 or less, as 2^n times a Taylor series in x - n log 2. It is exactly 1 at 0, and 0 at -inf.
template <class T>
Vector<T> exponential(Vector<T> x) {
    using Integers = typename VectorOf<T>::Integers;
    // Adding this rounds to a whole number, which is then in the sum's lowest bits.
    constexpr T rounder = static_cast<T>(3ULL << (kMantissaBits<T> - 1));
    // log 2 in two parts, of which the first has so few bits that n times it is exact.
    constexpr T high = 0.693359375, low = static_cast<T>(-2.121944400546905827679e-4);
    const Vector<T> shifted = x * static_cast<T>(1 / kLog2) + rounder;
    const Vector<T> n = shifted - rounder;
    const Vector<T> rest = x - n * high - n * low;
    Vector<T> series = broadcast<T>(1);
#pragma GCC unroll 13
    for (int term = sizeof(T) == 4 ? 7 : 13; term > 0; --term) {
        series = series * (rest * (T{1} / static_cast<T>(term))) + 1;
    }
    const auto power = reinterpret<Vector<T>>((reinterpret<Integers>(shifted) + kBias<T>) << kMantissaBits<T>);
    return n <= -kBias<T> ? Vector<T>{} : series * power;
}

// Zeroed working memory that starts on a cache line.
template <class T>
class Scratch {
   public:
    explicit Scratch(Index size) { reserve(size); }
    void reserve(Index size) { lines_.resize(std::max<std::size_t>(lines_.size(), padded(size) / kPanel + 1)); }
    T* data() { return reinterpret_cast<T*>(lines_.data()); }

   private:
    struct alignas(64) Line {
        T numbers[kPanel];
    };
    std::vector<Line> lines_;
};

// While this lives, its thread treats denormal numbers as 0. Trained grammars are full of them, and on x86 each
// operation on one takes some hundred cycles. A sentence that needed them is redone in a wider precision.
class FlushDenormals {
#if defined(__x86_64__)
   public:
    FlushDenormals() { _mm_setcsr(saved_ | kFlushResults | kFlushInputs); }
    ~FlushDenormals() { _mm_setcsr(saved_); }
    FlushDenormals(const FlushDenormals&) = delete;
    FlushDenormals& operator=(const FlushDenormals&) = delete;

   private:
    static constexpr unsigned kFlushResults = 0x8000, kFlushInputs = 0x40;
    unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace torchgram
