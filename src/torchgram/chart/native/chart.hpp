// What the kernels share: the plan, the chart's arrays, rescaling and span scores.
// Python allocates every array that is named here. passes.py has the same structures, with the arrays' shapes.
#pragma once

#include <cmath>
#include <numeric>

#include "matrix.hpp"

namespace torchgram {

// The `Triples` of triples.py. Spans are numbered from 1, leaves first. The spans of a level have one width, so none
// needs another. A group is a run of leaves and a run of levels, and needs nothing from any other group.
struct Plan {
    Index spans, leaves, groups;
    const std::int32_t *first_split, *left, *right, *first_span, *first_level, *first_leaf;
    // Each span's row in the table of span scores. Several may have the same.
    const std::int32_t* score_row;

    bool is_leaf(Index span) const { return span <= leaves; }
};

// The groups that one thread is to compute. Python sets `*cancelled` on Ctrl-C.
struct Work {
    Index count;
    const std::int32_t* groups;
    const volatile std::int32_t* cancelled;
};

// The exponent of a cell of zeros, as in Python.
template <class T>
constexpr T kEmpty = static_cast<T>(-1e30);

// The factor that brings a largest weight of `top` just below 1. The exponent is changed to make up for it.
template <class T>
T rescaling(T top, T& exponent) {
    const T shift = std::clamp<T>(exponent_of(top), 1 - kBias<T>, kBias<T> - 1);
    exponent = top == 0 ? kEmpty<T> : exponent + shift;
    return top == 0 ? 0 : power_of_two(-shift);
}

// Rescales a row, and returns the factor.
template <class T>
T rescale(Index size, T* weights, T& exponent) {
    const T factor = rescaling(largest(size, weights), exponent);
    copy_scaled(size, weights, weights, factor);
    return factor;
}

// Turns a padded row of log-weights into weights, and returns the exponent that was taken out of them.
template <class T>
T lift(Index size, T* row) {
    const T top = largest(size, row);
    const T exponent = top == -kInfinity<T> ? 0 : std::ceil(top / static_cast<T>(kLog2));
    const T shift = exponent * static_cast<T>(kLog2);
    // Labels and pruning leave most vectors without any weight.
    const auto weights = [=](Vector<T> scores) {
        return lanes_unlike(scores, -kInfinity<T>) == 0 ? Vector<T>{} : exponential<T>(scores - shift);
    };
    map_row(size, row, weights, row);
    return exponent;
}

template <class T>
struct Chart {
    // A cell has `symbols` weights, and the first `parents` can be those of a span of several tokens.
    Index parents, symbols;
    T *cells, *exponents;
    // The two factors by which each span was rescaled, before and after its span scores.
    T* factors;
    // Log-weights, or null. Rows are `score_stride` apart, and a stride of 1 is one score for all symbols.
    Index score_stride;
    T* scores;
    // These are null in the forward pass, and the second also if it is not wanted.
    T *cells_gradient, *scores_gradient;

    Rows<T> cell_rows() const { return {cells, padded(symbols)}; }
    Rows<T> gradient_rows() const { return {cells_gradient, padded(symbols)}; }

    // Copies the span scores of `count` symbols from `first` on, and pads them with -inf.
    void read_scores(Index row, Index first, Index count, T* target) const {
        if (score_stride == 1) {
            std::fill_n(target, count, scores[row]);
            std::fill(target + count, target + padded(count), -kInfinity<T>);
        } else {
            copy_padded(count, target, scores + row * score_stride + first, -kInfinity<T>);
        }
    }

    // Adds to the gradient of the same scores.
    void add_scores_gradient(Index row, Index first, Index count, const T* gradient) const {
        if (score_stride == 1) {
            scores_gradient[row] += std::accumulate(gradient, gradient + count, T{0});
        } else {
            add_unpadded(count, scores_gradient + row * score_stride + first, gradient);
        }
    }
};

// The last stage of a span's computation: its cell is multiplied by its span scores, and rescaled.
template <class Semiring, class T>
class Finisher {
   public:
    Finisher(const Plan& plan, const Chart<T>& chart)
        : plan_(plan), chart_(chart), width_(padded(chart.parents)), buffer_(width_) {}

    // The span's scores as a padded row. There must be some.
    T* read_scores(Index span) {
        chart_.read_scores(plan_.score_row[span], 0, chart_.parents, buffer_.data());
        return buffer_.data();
    }

    void forward(Index span) { forward(span, span); }
    void backward(Index span, T* gradient) { backward(span, span, gradient); }

    // `slot` is the span's place in the chart's arrays.
    void forward(Index span, Index slot) {
        T* cell = chart_.cell_rows()[slot];
        if constexpr (Semiring::kRescaled) {
            T& exponent = chart_.exponents[slot];
            chart_.factors[2 * slot] = rescale(width_, cell, exponent);
            if (chart_.scores != nullptr) {
                exponent += lift_scores(span);
                map_row(width_, cell, [](auto weight, auto score) { return weight * score; }, cell, buffer_.data());
                chart_.factors[2 * slot + 1] = rescale(width_, cell, exponent);
            }
        } else if (chart_.scores != nullptr) {
            map_row(width_, cell, [](auto weight, auto score) { return weight + score; }, cell, read_scores(span));
        }
    }

    // Turns the gradient of the finished cell into that of the cell before `forward`, in place.
    void backward(Index span, Index slot, T* gradient) {
        if (chart_.scores_gradient != nullptr) {
            const T* cell = chart_.cell_rows()[slot];
            T* row = buffer_.data();
            map_row(
                width_, row, [](auto outer, auto weight) { return Semiring::kRescaled ? outer * weight : outer; },
                gradient, cell);
            chart_.add_scores_gradient(plan_.score_row[span], 0, chart_.parents, row);
        }
        if constexpr (Semiring::kRescaled) {
            if (chart_.scores != nullptr) {
                lift_scores(span);
                const T factor = chart_.factors[2 * slot + 1];
                map_row(
                    width_, gradient, [=](auto outer, auto score) { return outer * (score * factor); }, gradient,
                    buffer_.data());
            }
            copy_scaled(width_, gradient, gradient, chart_.factors[2 * slot]);
        }
    }

   private:
    // Puts the weights of the span's scores in the buffer, and returns the exponent that was taken out of them.
    T lift_scores(Index span) { return lift(width_, read_scores(span)); }

    const Plan& plan_;
    const Chart<T>& chart_;
    Index width_;
    Scratch<T> buffer_;
};

// Calls `visit(first, last)` on the spans of each level of a group, from the narrowest or from the widest.
template <class Visit>
void for_levels(const Plan& plan, Index group, bool backward, Visit visit) {
    const Index first = plan.first_level[group], count = plan.first_level[group + 1] - first;
    for (Index done = 0; done < count; ++done) {
        const Index level = first + (backward ? count - 1 - done : done);
        visit(Index{plan.first_span[level]}, Index{plan.first_span[level + 1]});
    }
}

// Calls `visit(first, count)` on about equal runs of at most `size` items, until the work is cancelled.
template <class Visit>
void for_blocks(const Work& work, Index first, Index last, Index size, Visit visit) {
    for (Index runs = (last - first + size - 1) / size; runs > 0 && *work.cancelled == 0; --runs) {
        const Index count = (last - first) / runs;
        visit(first, count);
        first += count;
    }
}

}  // namespace torchgram
