// The inside step for low-rank rules, and its adjoint. LowRankRules in Python defines it:
//
//     sums(i, k)   = Σ_j as_left(i, j) ⊙ as_right(j, k)
//     inside(i, k) = parent · sums(i, k)
//     as_left(i, k) = inside(i, k) · left,   as_right(i, k) = inside(i, k) · right
//
// Span scores often rule out most symbols, as the labels of a treebank do, and each symbol may use few of the terms.
// So a pass first finds the terms that each span needs, and then computes no others.
#pragma once

#include <array>

#include "chart.hpp"
#include "factor.hpp"

namespace torchgram {

template <class T>
struct LowRankArguments {
    Chart<T> chart;
    Index rank, preterminals;
    // Each leaf's cell over the preterminals, as padded weights and then an exponent.
    T *words, *words_gradient;
    // Each span as a left child and then as a right child, with the exponent and the rescaling factor of each.
    T *projections, *projection_exponents, *projection_factors;
    // Without the parent's weights, each parent has one term of its own.
    FactorArguments<T> parent;
    std::array<FactorArguments<T>, 2> from_phrases, from_words;
};

template <class T>
class LowRankKernel {
   public:
    LowRankKernel(const Plan& plan, const Work& work, const LowRankArguments<T>& arguments)
        : plan_(plan), work_(work), arguments_(arguments), chart_(arguments.chart) {}

    void run(bool backward) {
        const auto visit = [&](Index first, Index last) {
            for_blocks(work_, first, last, kBlock, [&](Index span, Index count) {
                if (backward) {
                    backward_projections(span, count);
                    backward_cells(span, count);
                } else {
                    forward_cells(span, count);
                    forward_projections(span, count);
                }
            });
        };
        for (Index done = 0; done < work_.count && *work_.cancelled == 0; ++done) {
            const Index group = work_.groups[done];
            survey(group);
            if (backward) {
                clear_projection_gradients();
                for_levels(plan_, group, true, visit);
                visit(first_leaf_, first_leaf_ + leaves_);
            } else {
                visit(first_leaf_, first_leaf_ + leaves_);
                for_levels(plan_, group, false, visit);
            }
        }
    }

   private:
    // The spans of a block share one pass over each factor.
    static constexpr Index kBlock = 48;

    // What must be computed for a span.
    struct Needs {
        // The strips of symbols that it may have, as a run of `strips_`.
        Index first_strip, strips;
        // The terms that those use, and the terms that its parents read when it is a left and a right child.
        Panels sums;
        std::array<Panels, 2> projections;
    };

    T* word(T* table, Index leaf) const { return table + leaf * (padded(arguments_.preterminals) + 1); }
    T* cell(Index span) const { return plan_.is_leaf(span) ? word(arguments_.words, span) : chart_.cell_rows()[span]; }
    T* projection(Index span, Index side) const { return arguments_.projections + (2 * span + side) * rank_; }
    Factor<T>& child_factor(Index span, Index side) {
        return (plan_.is_leaf(span) ? from_words_ : from_phrases_)[side];
    }

    // Needs and projections' gradients are kept for one group at a time, so that they stay in cache.
    Index place(Index span) const { return plan_.is_leaf(span) ? span - first_leaf_ : span - first_span_ + leaves_; }
    Needs& needs(Index span) { return needs_[place(span)]; }
    T* projection_gradient(Index span, Index side) { return gradients_.data() + (2 * place(span) + side) * rank_; }
    Strips strips(Index span) { return {strips_.data() + needs(span).first_strip, needs(span).strips}; }

    // Finds the needs of a group's spans.
    void survey(Index group) {
        first_leaf_ = plan_.first_leaf[group];
        leaves_ = plan_.first_leaf[group + 1] - first_leaf_;
        first_span_ = plan_.first_span[plan_.first_level[group]];
        const Index last_span = plan_.first_span[plan_.first_level[group + 1]];
        needs_.clear();
        strips_.clear();
        for (Index leaf = first_leaf_; leaf < first_leaf_ + leaves_; ++leaf) {
            needs_.push_back(survey_row(cell(leaf), arguments_.preterminals, 0, false));
        }
        const bool by_symbol = chart_.scores != nullptr && chart_.score_stride > 1;
        const std::vector<T> unscored(width_, 0);
        const Needs all = survey_row(unscored.data(), chart_.parents, -kInfinity<T>, true);
        for (Index span = first_span_; span < last_span; ++span) {
            const Needs own =
                by_symbol ? survey_row(finisher_.read_scores(span), chart_.parents, -kInfinity<T>, true) : all;
            needs_.push_back(own);
            for (Index split = plan_.first_split[span]; split < plan_.first_split[span + 1]; ++split) {
                needs(plan_.left[split]).projections[0] |= own.sums;
                needs(plan_.right[split]).projections[1] |= own.sums;
            }
        }
    }

    // The needs of a span that has the symbols whose value in this padded row is not `absent`.
    Needs survey_row(const T* row, Index size, T absent, bool is_parent) {
        Needs found{static_cast<Index>(strips_.size()), 0, 0, {}};
        for (Index first = 0; first < size; first += kLanes<T>) {
            const unsigned present = lanes_unlike(load(row + first), absent);
            for (Index symbol = first; symbol < first + kLanes<T>; symbol += kStrip<T>) {
                if (const unsigned own = present >> (symbol - first) & ((1U << kStrip<T>)-1); own != 0) {
                    strips_.push_back(static_cast<std::int32_t>(symbol / kStrip<T>));
                    found.sums |= !is_parent ? 0 : has_parent_ ? parent_.panels(symbol, own) : panel_of(symbol);
                }
            }
        }
        found.strips = static_cast<Index>(strips_.size()) - found.first_strip;
        return found;
    }

    void clear_projection_gradients() {
        const Index rows = 2 * static_cast<Index>(needs_.size());
        gradients_.reserve(rows * rank_);
        for (Index row = 0; row < rows; ++row) {
            clear_panels(needs_[row / 2].projections[row % 2], rank_, gradients_.data() + row * rank_);
        }
    }

    // Calls `visit(left, right, scale)` on a span's splits, where `scale` brings each to the exponent returned.
    template <class Visit>
    T for_splits(Index span, Visit visit) const {
        const auto exponent = [&](Index split) {
            return arguments_.projection_exponents[2 * plan_.left[split]] +
                   arguments_.projection_exponents[2 * plan_.right[split] + 1];
        };
        T top = -kInfinity<T>;
        for (Index split = plan_.first_split[span]; split < plan_.first_split[span + 1]; ++split) {
            top = std::max(top, exponent(split));
        }
        for (Index split = plan_.first_split[span]; split < plan_.first_split[span + 1]; ++split) {
            visit(plan_.left[split], plan_.right[split], power_of_two(exponent(split) - top));
        }
        return top;
    }

    T sum_splits(Index span, T* sums) {
        const Panels panels = needs(span).sums;
        clear_panels(panels, rank_, sums);
        return for_splits(span, [&](Index left, Index right, T scale) {
            const T *as_left = projection(left, 0), *as_right = projection(right, 1);
            for_vectors<T>(panels, rank_, [=](Index term) {
                store(sums + term, load(sums + term) + load(as_left + term) * scale * load(as_right + term));
            });
        });
    }

    void scale_panels(Panels panels, T* terms, T factor) const {
        for_vectors<T>(panels, rank_, [=](Index term) { store(terms + term, load(terms + term) * factor); });
    }

    // The operands of the parent's factor: these cells, and the sums over the spans' splits.
    const auto& parent_block(Index first, Index count, Rows<T> cells) {
        block_.clear();
        for (Index row = 0; row < count; ++row) {
            block_.push_back({cells[row], strips(first + row), sums_[row], needs(first + row).sums});
        }
        return block_;
    }

    // The operands of a child's factor.
    template <class Cell, class Terms>
    const auto& child_block(Index first, Index count, Index side, Cell cell_of, Terms terms_of) {
        block_.clear();
        for (Index span = first; span < first + count; ++span) {
            if (const Panels panels = needs(span).projections[side]; panels != 0) {
                block_.push_back({cell_of(span), strips(span), terms_of(span), panels});
            }
        }
        return block_;
    }

    void forward_cells(Index first, Index count) {
        if (plan_.is_leaf(first)) {
            return;
        }
        for (Index span = first; span < first + count; ++span) {
            clear_row(width_, cell(span));
            T* sums = has_parent_ ? sums_[span - first] : cell(span);
            chart_.exponents[span] = sum_splits(span, sums) + parent_.exponent();
        }
        if (has_parent_) {
            parent_.contract(parent_block(first, count, chart_.cell_rows().from(first, 0)));
        }
        for (Index span = first; span < first + count; ++span) {
            finisher_.forward(span);
        }
    }

    void forward_projections(Index first, Index count) {
        for (Index side = 0; side < 2; ++side) {
            Factor<T>& factor = child_factor(first, side);
            const auto terms_of = [&](Index span) { return projection(span, side); };
            factor.expand(child_block(first, count, side, [&](Index span) { return cell(span); }, terms_of));
            for (Index span = first; span < first + count; ++span) {
                T& exponent = arguments_.projection_exponents[2 * span + side];
                exponent = plan_.is_leaf(span) ? cell(span)[padded(arguments_.preterminals)] : chart_.exponents[span];
                exponent += factor.exponent();
                const Panels panels = needs(span).projections[side];
                const T scale = rescaling(largest_of(panels, terms_of(span)), exponent);
                arguments_.projection_factors[2 * span + side] = scale;
                scale_panels(panels, terms_of(span), scale);
            }
        }
    }

    T largest_of(Panels panels, const T* terms) const {
        Vector<T> top{};
        for_vectors<T>(panels, rank_, [&](Index term) { top = Max::add(top, load(terms + term)); });
        return fold<T>(top, Max::add<Vector<T>>);
    }

    // Leaves the gradient of the spans' cells in `outer_`, or for leaves in the words' gradient.
    void backward_projections(Index first, Index count) {
        const bool leaves = plan_.is_leaf(first);
        const auto outer = [&](Index span) {
            return leaves ? word(arguments_.words_gradient, span) : outer_[span - first];
        };
        // A span that Python read, such as a whole sentence, also has a gradient from there.
        for (Index span = first; !leaves && span < first + count; ++span) {
            copy_scaled(width_, outer(span), chart_.gradient_rows()[span], T{1});
        }
        for (Index side = 0; side < 2; ++side) {
            Factor<T>& factor = child_factor(first, side);
            const auto terms_of = [&](Index span) { return projection_gradient(span, side); };
            for (Index span = first; span < first + count; ++span) {
                scale_panels(needs(span).projections[side], terms_of(span),
                             arguments_.projection_factors[2 * span + side]);
            }
            factor.contract(child_block(first, count, side, outer, terms_of));
            factor.add_gradient(child_block(first, count, side, [&](Index span) { return cell(span); }, terms_of));
        }
    }

    void backward_cells(Index first, Index count) {
        if (plan_.is_leaf(first)) {
            return;
        }
        for (Index row = 0; row < count; ++row) {
            finisher_.backward(first + row, outer_[row]);
            if (arguments_.parent.gradient != nullptr) {
                sum_splits(first + row, sums_[row]);
            }
        }
        if (has_parent_) {
            parent_.add_gradient(parent_block(first, count, outer_));
            parent_.expand(block_);
        }
        for (Index row = 0; row < count; ++row) {
            const T* sums = (has_parent_ ? sums_ : outer_)[row];
            const Panels panels = needs(first + row).sums;
            for_splits(first + row, [&](Index left, Index right, T scale) {
                const T *as_left = projection(left, 0), *as_right = projection(right, 1);
                T *to_left = projection_gradient(left, 0), *to_right = projection_gradient(right, 1);
                for_vectors<T>(panels, rank_, [=](Index term) {
                    const Vector<T> outer = load(sums + term) * scale;
                    store(to_left + term, load(to_left + term) + outer * load(as_right + term));
                    store(to_right + term, load(to_right + term) + outer * load(as_left + term));
                });
            });
        }
    }

    Factor<T> factor(const FactorArguments<T>& arguments, Index symbols) const {
        return {arguments, symbols, rank_, outer_.from(kBlock, 0), sums_.from(kBlock, 0)};
    }

    const Plan& plan_;
    const Work& work_;
    const LowRankArguments<T>& arguments_;
    const Chart<T>& chart_;
    const bool has_parent_ = arguments_.parent.weights != nullptr;
    const Index rank_ = padded(arguments_.rank), width_ = padded(chart_.parents);
    const Index widest_ = std::max(width_, padded(arguments_.preterminals));
    // Each of these has the rows of two blocks. The second block's are for the factors to work in.
    Scratch<T> cell_memory_{2 * kBlock * (widest_ + kPanel)}, term_memory_{2 * kBlock * (rank_ + kPanel)};
    const Rows<T> outer_{cell_memory_.data(), widest_ + kPanel}, sums_{term_memory_.data(), rank_ + kPanel};
    Factor<T> parent_ = factor(arguments_.parent, chart_.parents);
    Factor<T> from_phrases_[2]{factor(arguments_.from_phrases[0], chart_.parents),
                               factor(arguments_.from_phrases[1], chart_.parents)};
    Factor<T> from_words_[2]{factor(arguments_.from_words[0], arguments_.preterminals),
                             factor(arguments_.from_words[1], arguments_.preterminals)};
    Finisher<Sum, T> finisher_{plan_, chart_};
    typename Factor<T>::Block block_;

    // These are of the group that was surveyed last.
    Index first_leaf_ = 0, leaves_ = 0, first_span_ = 0;
    std::vector<Needs> needs_;
    std::vector<std::int32_t> strips_;
    Scratch<T> gradients_{0};
};

}  // namespace torchgram
