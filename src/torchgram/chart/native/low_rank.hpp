// The inside step for low-rank rules, and its adjoint. LowRankRules in Python defines it:
//
//     sums(i, k)   = Σ_j as_left(i, j) ⊙ as_right(j, k)
//     inside(i, k) = parent · sums(i, k)
//     as_left(i, k) = inside(i, k) · left,   as_right(i, k) = inside(i, k) · right
//
// Where only marginals are wanted, each group's adjoint follows its inside pass at once, and no chart is kept.
#pragma once

#include <array>

#include "chart.hpp"
#include "factor.hpp"
#include "needs.hpp"

namespace torchgram {

// The marginals of symbols, as shared out among outcomes. The symbols are the padded parents, then the preterminals.
template <class T>
struct Pooling {
    Index outcomes;
    // Each symbol's padded shares, and its weight at the root. The first is null unless marginals are wanted.
    T *shares, *root;
    // A span that is no likelier than this has no marginals, and passes nothing to its children.
    T* floor;
    const std::uint8_t* is_root;
    // Each span's row in the two results: its outcomes' marginals, and for a root its sentence's log-weight.
    const std::int32_t* row;
    T *pooled, *totals;
};

template <class T>
struct LowRankArguments {
    // Here the leaves have span scores too, and a row of those goes on from the parents to the preterminals.
    Chart<T> chart;
    Index rank, preterminals;
    // Log-weights of the preterminals over some words, and each leaf's row among them.
    T *word_scores, *word_scores_gradient;
    const std::int32_t* word_row;
    // Each leaf's cell over the preterminals, as padded weights and then an exponent.
    T *words, *words_gradient;
    // Each span as a left child and then as a right child, with the exponent and the rescaling factor of each.
    T *projections, *projection_exponents, *projection_factors;
    // Without the parent's weights, each parent has one term of its own.
    FactorArguments<T> parent;
    std::array<FactorArguments<T>, 2> from_phrases, from_words;
    Pooling<T> pooling;
};

template <class T>
class LowRankKernel {
   public:
    LowRankKernel(const Plan& plan, const Work& work, const LowRankArguments<T>& arguments)
        : plan_(plan), work_(work), arguments_(arguments) {}

    void run(bool backward) {
        for (Index done = 0; done < work_.count && *work_.cancelled == 0; ++done) {
            const Index group = work_.groups[done];
            begin_group(group, backward);
            const Index last_leaf = needs_.first_leaf + needs_.leaves;
            if (!backward) {
                forward(needs_.first_leaf, last_leaf);
                for_levels(plan_, group, false, [&](Index first, Index last) { forward(first, last); });
            }
            if (backward || pools_) {
                clear_projection_gradients();
                for_levels(plan_, group, true, [&](Index first, Index last) { adjoint(first, last); });
                adjoint(needs_.first_leaf, last_leaf);
            }
        }
    }

   private:
    // The spans of a block share one pass over each factor.
    static constexpr Index kBlock = 48;

    // A split's two projections, and the factor that brings it to its span's exponent.
    struct Split {
        const T *as_left, *as_right;
        T scale;
    };

    // A span's place in the chart's arrays.
    Index slot(Index span) const { return pools_ ? needs_.place(span) : span; }
    T* word(T* table, Index leaf) const { return table + slot(leaf) * (word_width_ + 1); }
    T* cell(Index span) const {
        return plan_.is_leaf(span) ? word(arguments_.words, span) : chart_.cell_rows()[slot(span)];
    }
    T* projection(Index span, Index side) const { return arguments_.projections + (2 * slot(span) + side) * rank_; }
    T& projection_exponent(Index span, Index side) const {
        return arguments_.projection_exponents[2 * slot(span) + side];
    }
    T* projection_gradient(Index span, Index side) {
        return gradients_.data() + (2 * needs_.place(span) + side) * rank_;
    }
    Factor<T>& child_factor(Index side) { return (plan_.is_leaf(spans_[0]) ? from_words_ : from_phrases_)[side]; }
    Index count() const { return static_cast<Index>(spans_.size()); }

    void begin_group(Index group, bool backward) {
        needs_.begin(group);
        if (pools_) {
            use_own_chart();
        }
        for (Index leaf = needs_.first_leaf; leaf < needs_.first_leaf + needs_.leaves; ++leaf) {
            if (!backward) {
                lift_word(leaf);
            }
            needs_.add_leaf(cell(leaf), arguments_.preterminals);
        }
        needs_.add_spans();
    }

    // One group's chart stays in cache, and the next group uses the same memory.
    void use_own_chart() {
        const std::array<std::pair<T**, Index>, 7> arrays{{{&chart_.cells, width_},
                                                           {&arguments_.projections, 2 * rank_},
                                                           {&arguments_.words, word_width_ + 1},
                                                           {&chart_.exponents, 1},
                                                           {&chart_.factors, 2},
                                                           {&arguments_.projection_exponents, 2},
                                                           {&arguments_.projection_factors, 2}}};
        chart_memory_.reserve(needs_.size() * (width_ + 2 * rank_ + word_width_ + 8));
        T* next = chart_memory_.data();
        for (const auto& [array, floats] : arrays) {
            *array = std::exchange(next, next + needs_.size() * floats);
        }
    }

    void lift_word(Index leaf) {
        const Index preterminals = arguments_.preterminals;
        T* weights = cell(leaf);
        copy_padded(preterminals, weights, arguments_.word_scores + arguments_.word_row[leaf] * preterminals,
                    -kInfinity<T>);
        if (chart_.scores != nullptr) {
            chart_.read_scores(plan_.score_row[leaf], chart_.parents, preterminals, outer_[0]);
            add_scaled(word_width_, weights, outer_[0], T{1});
        }
        const T exponent = lift(word_width_, weights);
        weights[word_width_] = largest(word_width_, weights) == 0 ? kEmpty<T> : exponent;
    }

    void clear_projection_gradients() {
        gradients_.reserve(2 * needs_.size() * rank_);
        for (Index place = 0; place < needs_.size(); ++place) {
            const Index span = place + (place < needs_.leaves ? needs_.first_leaf : needs_.first_span - needs_.leaves);
            for (Index side = 0; side < 2; ++side) {
                clear_panels(needs_[span].projections[side], rank_, projection_gradient(span, side));
            }
        }
    }

    // Lists a span's splits in `splits_`, and returns the exponent that they are brought to.
    T list_splits(Index span) {
        const Index first = plan_.first_split[span];
        splits_.resize(plan_.first_split[span + 1] - first);
        T top = -kInfinity<T>;
        for (std::size_t split = 0; split < splits_.size(); ++split) {
            const Index left = plan_.left[first + split], right = plan_.right[first + split];
            const T exponent = projection_exponent(left, 0) + projection_exponent(right, 1);
            splits_[split] = {projection(left, 0), projection(right, 1), exponent};
            top = std::max(top, exponent);
        }
        for (Split& split : splits_) {
            split.scale = power_of_two(split.scale - top);
        }
        return top;
    }

    // The sum over the listed splits. Each panel's sum stays in registers.
    void sum_splits(Panels panels, T* sums) const {
        for_panels(panels, rank_, [&](Index term) {
            std::array<Vector<T>, kPanel / kLanes<T>> totals{};
            for (const Split& split : splits_) {
#pragma GCC unroll 8
                for (Index lane = 0; lane < kPanel; lane += kLanes<T>) {
                    totals[lane / kLanes<T>] +=
                        load(split.as_left + term + lane) * split.scale * load(split.as_right + term + lane);
                }
            }
            std::memcpy(sums + term, totals.data(), sizeof totals);
        });
    }

    void scale_panels(Panels panels, T* terms, T factor) const {
        for_vectors<T>(panels, rank_, [=](Index term) { store(terms + term, load(terms + term) * factor); });
    }

    // The operands of the parent's factor: each row's cell, and the sum over its span's splits.
    template <class Cell>
    const auto& parent_block(Cell cell_of) {
        block_.clear();
        for (Index row = 0; row < count(); ++row) {
            block_.push_back({cell_of(row), needs_.strips(spans_[row]), sums_[row], needs_[spans_[row]].sums});
        }
        return block_;
    }

    // The operands of a child's factor.
    template <class Cell, class Terms>
    const auto& child_block(Index side, Cell cell_of, Terms terms_of) {
        block_.clear();
        for (Index row = 0; row < count(); ++row) {
            if (const Panels panels = needs_[spans_[row]].projections[side]; panels != 0) {
                block_.push_back({cell_of(row), needs_.strips(spans_[row]), terms_of(spans_[row]), panels});
            }
        }
        return block_;
    }

    // A run of spans that do not need one another.
    void forward(Index first, Index last) {
        for_blocks(work_, first, last, kBlock, [&](Index start, Index size) {
            spans_.resize(size);
            std::iota(spans_.begin(), spans_.end(), start);
            if (!plan_.is_leaf(start)) {
                forward_cells();
            }
            forward_projections();
        });
    }

    void forward_cells() {
        for (Index row = 0; row < count(); ++row) {
            const Index span = spans_[row];
            clear_row(width_, cell(span));
            chart_.exponents[slot(span)] = list_splits(span) + parent_.exponent();
            sum_splits(needs_[span].sums, has_parent_ ? sums_[row] : cell(span));
        }
        if (has_parent_) {
            parent_.contract(parent_block([&](Index row) { return cell(spans_[row]); }));
        }
        for (const Index span : spans_) {
            finisher_.forward(span, slot(span));
        }
    }

    T exponent(Index span) const {
        return plan_.is_leaf(span) ? cell(span)[word_width_] : chart_.exponents[slot(span)];
    }

    void forward_projections() {
        for (Index side = 0; side < 2; ++side) {
            Factor<T>& factor = child_factor(side);
            const auto terms_of = [&](Index span) { return projection(span, side); };
            factor.expand(child_block(side, [&](Index row) { return cell(spans_[row]); }, terms_of));
            for (const Index span : spans_) {
                const Panels panels = needs_[span].projections[side];
                Vector<T> top{};
                for_vectors<T>(panels, rank_, [&](Index term) { top = Max::add(top, load(terms_of(span) + term)); });
                T& side_exponent = projection_exponent(span, side) = exponent(span) + factor.exponent();
                const T scale = rescaling(fold<T>(top, Max::add<Vector<T>>), side_exponent);
                arguments_.projection_factors[2 * slot(span) + side] = scale;
                scale_panels(panels, terms_of(span), scale);
            }
        }
    }

    void adjoint(Index first, Index last) {
        spans_.clear();
        for (Index span = first; span < last && *work_.cancelled == 0; ++span) {
            if (!pools_ || pooling_.is_root[span] != 0 || !(marginal(span) <= *pooling_.floor)) {
                spans_.push_back(span);
            }
            if (count() == kBlock || (span + 1 == last && count() > 0)) {
                backward_projections();
                plan_.is_leaf(span) ? backward_words() : backward_cells();
                spans_.clear();
            }
        }
    }

    // The probability that a span is some parent's child, once all its parents have passed their gradients down.
    T marginal(Index span) {
        Vector<T> total{};
        for (Index side = 0; side < 2; ++side) {
            const T *terms = projection(span, side), *gradient = projection_gradient(span, side);
            for_vectors<T>(needs_[span].projections[side], rank_,
                           [&](Index term) { total += load(terms + term) * load(gradient + term); });
        }
        return fold<T>(total, Sum::add<Vector<T>>);
    }

    // The gradient that a span's cell has from outside the chart: from the root's weights, or from Python.
    void begin_gradient(Index span, T* outer) {
        const bool is_leaf = plan_.is_leaf(span);
        const Index width = is_leaf ? word_width_ : width_;
        if (!pools_) {
            copy_scaled(width, outer, is_leaf ? word(arguments_.words_gradient, span) : chart_.gradient_rows()[span],
                        T{1});
        } else if (pooling_.is_root[span] == 0) {
            clear_row(width, outer);
        } else {
            const T* root = pooling_.root + (is_leaf ? width_ : 0);
            const T total = std::inner_product(root, root + width, cell(span), T{0});
            pooling_.totals[pooling_.row[span]] = std::log(total) + exponent(span) * static_cast<T>(kLog2);
            copy_scaled(width, outer, root, total == 0 ? 0 : 1 / total);
        }
    }

    // Leaves the gradient of the spans' cells in `outer_`.
    void backward_projections() {
        for (Index row = 0; row < count(); ++row) {
            begin_gradient(spans_[row], outer_[row]);
        }
        for (Index side = 0; side < 2; ++side) {
            Factor<T>& factor = child_factor(side);
            const auto terms_of = [&](Index span) { return projection_gradient(span, side); };
            for (const Index span : spans_) {
                scale_panels(needs_[span].projections[side], terms_of(span),
                             arguments_.projection_factors[2 * slot(span) + side]);
            }
            factor.contract(child_block(side, [&](Index row) { return outer_[row]; }, terms_of));
            if (!pools_) {
                factor.add_gradient(child_block(side, [&](Index row) { return cell(spans_[row]); }, terms_of));
            }
        }
        for (Index row = 0; pools_ && row < count(); ++row) {
            pool(spans_[row], outer_[row]);
        }
    }

    // A symbol's marginal is its weight times that weight's gradient.
    void pool(Index span, const T* outer) {
        const Index outcomes = pooling_.outcomes;
        const Rows<T> shares{pooling_.shares + (plan_.is_leaf(span) ? width_ * outcomes : 0), outcomes};
        const T* weights = cell(span);
        T* pooled = pooling_.pooled + pooling_.row[span] * outcomes;
        for (const Index strip : needs_.strips(span)) {
            const Index first = strip * kStrip<T>;
            std::array<T, kStrip<T>> marginals;
            std::transform(weights + first, weights + first + kStrip<T>, outer + first, marginals.begin(),
                           std::multiplies());
            for (Index outcome = 0; outcome < outcomes; outcome += kLanes<T>) {
                Vector<T> sum = load(pooled + outcome);
#pragma GCC unroll 8
                for (Index symbol = 0; symbol < kStrip<T>; ++symbol) {
                    sum += marginals[symbol] * load(shares[first + symbol] + outcome);
                }
                store(pooled + outcome, sum);
            }
        }
    }

    void backward_words() {
        const Index preterminals = arguments_.preterminals;
        for (Index row = 0; row < count() && !pools_; ++row) {
            const Index leaf = spans_[row];
            T* gradient = outer_[row];
            map_row(word_width_, gradient, std::multiplies(), gradient, cell(leaf));
            if (T* table = arguments_.word_scores_gradient; table != nullptr) {
                add_unpadded(preterminals, table + arguments_.word_row[leaf] * preterminals, gradient);
            }
            if (chart_.scores_gradient != nullptr) {
                chart_.add_scores_gradient(plan_.score_row[leaf], chart_.parents, preterminals, gradient);
            }
        }
    }

    void backward_cells() {
        for (Index row = 0; row < count(); ++row) {
            finisher_.backward(spans_[row], slot(spans_[row]), outer_[row]);
            if (arguments_.parent.gradient != nullptr) {
                list_splits(spans_[row]);
                sum_splits(needs_[spans_[row]].sums, sums_[row]);
            }
        }
        if (has_parent_) {
            parent_.add_gradient(parent_block([&](Index row) { return outer_[row]; }));
            parent_.expand(block_);
        }
        for (Index row = 0; row < count(); ++row) {
            const Index span = spans_[row];
            const T* sums = (has_parent_ ? sums_ : outer_)[row];
            list_splits(span);
            Index number = plan_.first_split[span];
            for (const Split split : splits_) {
                T *to_left = projection_gradient(plan_.left[number], 0),
                  *to_right = projection_gradient(plan_.right[number], 1);
                for_vectors<T>(needs_[span].sums, rank_, [=](Index term) {
                    const Vector<T> outer = load(sums + term) * split.scale;
                    store(to_left + term, load(to_left + term) + outer * load(split.as_right + term));
                    store(to_right + term, load(to_right + term) + outer * load(split.as_left + term));
                });
                ++number;
            }
        }
    }

    Factor<T> factor(const FactorArguments<T>& arguments, Index symbols) const {
        return {arguments, symbols, rank_, outer_.from(kBlock, 0), sums_.from(kBlock, 0)};
    }

    const Plan& plan_;
    const Work& work_;
    // A copy, since `use_own_chart` changes it.
    LowRankArguments<T> arguments_;
    Chart<T>& chart_ = arguments_.chart;
    const Pooling<T>& pooling_ = arguments_.pooling;
    const bool has_parent_ = arguments_.parent.weights != nullptr, pools_ = pooling_.shares != nullptr;
    const Index rank_ = padded(arguments_.rank), width_ = padded(chart_.parents);
    const Index word_width_ = padded(arguments_.preterminals), widest_ = std::max(width_, word_width_);
    // Each of these has the rows of two blocks. The second block's are for the factors to work in.
    Scratch<T> cell_memory_{2 * kBlock * (widest_ + kPanel)}, term_memory_{2 * kBlock * (rank_ + kPanel)};
    const Rows<T> outer_{cell_memory_.data(), widest_ + kPanel}, sums_{term_memory_.data(), rank_ + kPanel};
    Factor<T> parent_ = factor(arguments_.parent, chart_.parents);
    Factor<T> from_phrases_[2]{factor(arguments_.from_phrases[0], chart_.parents),
                               factor(arguments_.from_phrases[1], chart_.parents)};
    Factor<T> from_words_[2]{factor(arguments_.from_words[0], arguments_.preterminals),
                             factor(arguments_.from_words[1], arguments_.preterminals)};
    Finisher<Sum, T> finisher_{plan_, chart_};

    // These are of the present group, and are kept for one at a time so that they stay in cache.
    Survey<T> needs_{plan_, chart_, has_parent_ ? &parent_ : nullptr};
    Scratch<T> gradients_{0}, chart_memory_{0};
    // The spans of the present block, their operands, and one span's splits.
    std::vector<Index> spans_;
    typename Factor<T>::Block block_;
    std::vector<Split> splits_;
};

}  // namespace torchgram
