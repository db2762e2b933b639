// Which symbols and which terms the low-rank kernel must compute for each span of a group.
//
// Span scores often rule out most symbols, as the labels of a treebank do, and each symbol may use few of the terms.
#pragma once

#include <array>

#include "chart.hpp"
#include "factor.hpp"

namespace torchgram {

struct Needs {
    // The strips of symbols that the span may have, as a run of the survey's list.
    Index first_strip, strips;
    // The terms that those use, and the terms that its parents read when it is a left and a right child.
    Panels sums;
    std::array<Panels, 2> projections;
};

template <class T>
class Survey {
   public:
    // Without the parent's factor, each parent has one term of its own.
    Survey(const Plan& plan, const Chart<T>& chart, const Factor<T>* parent)
        : plan_(plan), chart_(chart), parent_(parent), row_(padded(chart.parents)) {}

    // The group's leaves and its other spans are two runs of numbers.
    Index first_leaf = 0, leaves = 0, first_span = 0, last_span = 0;

    Index size() const { return leaves + last_span - first_span; }
    // Counts a span among those of the group, leaves first.
    Index place(Index span) const { return plan_.is_leaf(span) ? span - first_leaf : span - first_span + leaves; }
    const Needs& operator[](Index span) const { return needs_[place(span)]; }
    Strips strips(Index span) const { return {strips_.data() + (*this)[span].first_strip, (*this)[span].strips}; }

    // A group's survey is this, then `add_leaf` for each leaf in turn, and then `add_spans`.
    void begin(Index group) {
        first_leaf = plan_.first_leaf[group];
        leaves = plan_.first_leaf[group + 1] - first_leaf;
        first_span = plan_.first_span[plan_.first_level[group]];
        last_span = plan_.first_span[plan_.first_level[group + 1]];
        needs_.clear();
        strips_.clear();
    }

    void add_leaf(const T* cell, Index preterminals) { needs_.push_back(read_row(cell, preterminals, 0, false)); }

    void add_spans() {
        if (chart_.scores == nullptr || chart_.score_stride == 1) {
            clear_row(padded(chart_.parents), row_.data());
            const Needs all = read_row(row_.data(), chart_.parents, -kInfinity<T>, true);
            needs_.resize(size(), all);
            for (Needs& needs : needs_) {
                needs.projections = {all.sums, all.sums};
            }
            return;
        }
        for (Index span = first_span; span < last_span; ++span) {
            chart_.read_scores(plan_.score_row[span], 0, chart_.parents, row_.data());
            needs_.push_back(read_row(row_.data(), chart_.parents, -kInfinity<T>, true));
            const Panels sums = needs_.back().sums;
            for (Index split = plan_.first_split[span]; split < plan_.first_split[span + 1]; ++split) {
                needs_[place(plan_.left[split])].projections[0] |= sums;
                needs_[place(plan_.right[split])].projections[1] |= sums;
            }
        }
    }

   private:
    // The needs of a span that has the symbols whose value in this padded row is not `absent`.
    Needs read_row(const T* row, Index size, T absent, bool is_parent) {
        Needs found{static_cast<Index>(strips_.size()), 0, 0, {}};
        for (Index first = 0; first < size; first += kLanes<T>) {
            const unsigned present = lanes_unlike(load(row + first), absent);
            for (Index symbol = first; present != 0 && symbol < first + kLanes<T>; symbol += kStrip<T>) {
                if (const unsigned in_strip = present >> (symbol - first) & ((1U << kStrip<T>)-1); in_strip != 0) {
                    strips_.push_back(static_cast<std::int32_t>(symbol / kStrip<T>));
                    if (is_parent) {
                        found.sums |= parent_ != nullptr ? parent_->panels(symbol, in_strip) : panel_of(symbol);
                    }
                }
            }
        }
        found.strips = static_cast<Index>(strips_.size()) - found.first_strip;
        return found;
    }

    const Plan& plan_;
    const Chart<T>& chart_;
    const Factor<T>* parent_;
    Scratch<T> row_;
    std::vector<Needs> needs_;
    std::vector<std::int32_t> strips_;
};

}  // namespace torchgram
