// The inside step for dense rules, and its adjoint. DenseRules and PreterminalRules in Python define it:
//
//     pairs(i, k)[b, c] = Σ_j inside(i, j)[b] · inside(j, k)[c]
//     inside(i, k)[a]   = Σ_b,c pairs(i, k)[b, c] · rules[b, c, a] + Σ_edges Σ_s inside(sibling)[s] · edge[s, a]
//
// Both lines are matrix products: the first for one span, and the second for a block of spans. There are edges only
// with separate preterminals, where a split beside a leaf goes through that leaf's matrix and not through the rules.
#pragma once

#include "chart.hpp"

namespace torchgram {

template <class T>
struct DenseArguments {
    Chart<T> chart;
    // The tokens of the longest sentence, and whether each group has rules of its own.
    Index longest, rules_by_group;
    // Each set of rules and each edge is one of Python's cells: its padded weights, then under Sum its exponent.
    // The edges, if not null, are those of each leaf as a left child, and then of each as a right child.
    T *rules, *edges, *rules_gradient, *edges_gradient;
};

template <class Semiring, class T>
class DenseKernel {
   public:
    DenseKernel(const Plan& plan, const Work& work, const DenseArguments<T>& arguments)
        : plan_(plan), work_(work), arguments_(arguments), chart_(arguments.chart) {}

    void run(bool backward) {
        for (Index done = 0; done < work_.count; ++done) {
            const Index group = work_.groups[done];
            rules_start_ = arguments_.rules_by_group * group * (pairs_ * parents_ + Semiring::kRescaled);
            if (backward && Semiring::kRescaled && (done == 0 || arguments_.rules_by_group != 0)) {
                lay_out_strips();
            }
            for_levels(plan_, group, backward, [&](Index first, Index last) {
                for_blocks(work_, first, last, kBlock, [&](Index span, Index count) {
                    if (!backward) {
                        forward_block(span, count);
                    } else if constexpr (Semiring::kRescaled) {
                        backward_block(span, count);
                    } else {
                        trace_block(span, count);
                    }
                });
            });
            if (Semiring::kRescaled && arguments_.rules_gradient != nullptr &&
                (done + 1 == work_.count || arguments_.rules_by_group != 0)) {
                for_strips([&](Index pair, Index size, Rows<T> /*weights*/, Rows<T> counts) {
                    T* gradient = arguments_.rules_gradient + rules_start_ + pair * parents_;
                    transpose(parents_, size, counts.data, counts.stride, gradient, parents_);
                });
            }
        }
    }

   private:
    // The spans of a block share one pass over the rules.
    static constexpr Index kBlock = 48;
    // The backward pass takes this many pairs at a time.
    static constexpr Index kStripPairs = 4 * kPanel;

    struct Edge {
        // Where its matrix starts, and the span beside its leaf.
        Index start, sibling;
        T scale;
    };

    // The splits that are no edges.
    struct Inner {
        Index count;
        const std::int32_t *left, *right;
    };

    Rows<T> rules() const { return {arguments_.rules + rules_start_, parents_}; }
    Rows<T> matrix(T* table, const Edge& edge) const { return {table + edge.start, parents_}; }

    // Calls `visit(first pair, pairs, weights, counts)` on each strip of the rules and of their gradient. A strip has
    // a row for each parent, and is in one piece, so that the processor fetches it ahead.
    template <class Visit>
    void for_strips(Visit visit) {
        for (Index pair = 0; pair < pairs_; pair += kStripPairs) {
            const Rows<T> weights{strip_memory_.data() + 2 * pair * parents_, kStripPairs};
            visit(pair, std::min(kStripPairs, pairs_ - pair), weights, weights.from(parents_, 0));
        }
    }

    void lay_out_strips() {
        strip_memory_.reserve(2 * (pairs_ + kStripPairs) * parents_);
        for_strips([&](Index pair, Index size, Rows<T> weights, Rows<T> counts) {
            transpose(size, parents_, rules()[pair], parents_, weights.data, weights.stride);
            clear_row(parents_ * kStripPairs, counts.data);
        });
    }

    // Python computes the spans of two preterminals itself.
    bool is_given(Index span) const {
        const Index split = plan_.first_split[span];
        return arguments_.edges != nullptr && plan_.is_leaf(plan_.left[split]) && plan_.is_leaf(plan_.right[split]);
    }

    // Lists a span's splits, and copies the children of the inner ones side by side. Returns the span's exponent.
    T gather(Index span) {
        Index first = plan_.first_split[span], last = plan_.first_split[span + 1];
        edges_.clear();
        if (arguments_.edges != nullptr && plan_.is_leaf(plan_.left[first])) {
            add_edge(plan_.left[first], plan_.right[first]);
            ++first;
        }
        if (arguments_.edges != nullptr && first < last && plan_.is_leaf(plan_.right[last - 1])) {
            --last;
            add_edge(plan_.leaves + 1 + plan_.right[last], plan_.left[last]);
        }
        inner_ = {last - first, plan_.left + first, plan_.right + first};
        const T top = Semiring::kRescaled ? align_exponents() : 0;
        for (Index row = 0; row < inner_.count; ++row) {
            copy_scaled(width_, lefts_[row], cells_[inner_.left[row]], scales_[row]);
            copy_scaled(width_, rights_[row], cells_[inner_.right[row]], T{1});
        }
        return top;
    }

    void add_edge(Index matrix, Index sibling) {
        edges_.push_back({matrix * (edge_size_ + Semiring::kRescaled), sibling, 1});
    }

    // Gives each split the factor that brings it to the largest of their exponents, and returns that exponent.
    T align_exponents() {
        const T* exponents = chart_.exponents;
        const T of_rules = *rules()[pairs_];
        T top = -kInfinity<T>;
        for (Edge& edge : edges_) {
            edge.scale = arguments_.edges[edge.start + edge_size_] + exponents[edge.sibling];
            top = std::max(top, edge.scale);
        }
        for (Index row = 0; row < inner_.count; ++row) {
            const T exponent = exponents[inner_.left[row]] + exponents[inner_.right[row]] + of_rules;
            scales_[row] = exponent;
            top = std::max(top, exponent);
        }
        for (Edge& edge : edges_) {
            edge.scale = power_of_two(edge.scale - top);
        }
        for (Index row = 0; row < inner_.count; ++row) {
            scales_[row] = power_of_two(scales_[row] - top);
        }
        return top;
    }

    void pair_children(T* pairs) {
        multiply<Semiring>(chart_.symbols, inner_.count, width_, Transposed<T>{lefts_}, rights_, {pairs, width_},
                           Write::kReplace);
    }

    void forward_block(Index first, Index count) {
        if (!is_given(first)) {
            for (Index span = first; span < first + count; ++span) {
                chart_.exponents[span] = gather(span);
                pair_children(pair_rows_[span - first]);
                map_row(width_, cells_[span], [] { return broadcast(Semiring::template kZero<T>); });
                for (const Edge& edge : edges_) {
                    copy_scaled(width_, spare_[0], cells_[edge.sibling], edge.scale);
                    multiply<Semiring>(1, chart_.symbols, parents_, spare_, matrix(arguments_.edges, edge),
                                       cells_.from(span, 0), Write::kAdd);
                }
            }
            multiply<Semiring>(count, pairs_, parents_, pair_rows_, rules(), cells_.from(first, 0), Write::kAdd);
        }
        for (Index span = first; span < first + count; ++span) {
            finisher_.forward(span);
        }
    }

    // The adjoint of `forward_block` under Sum. The pairs are computed again, which is faster than keeping them.
    void backward_block(Index first, Index count) {
        const Rows<T> outer = gradients_.from(first, 0);
        for (Index span = first; span < first + count; ++span) {
            finisher_.backward(span, gradients_[span]);
        }
        if (is_given(first)) {
            return;
        }
        const bool counting = arguments_.rules_gradient != nullptr;
        for (Index span = first; counting && span < first + count; ++span) {
            gather(span);
            pair_children(pair_rows_[span - first]);
        }
        // Each strip of the pairs gives its rules' gradient, and is replaced by its own while it is still in cache.
        for_strips([&](Index pair, Index size, Rows<T> weights, Rows<T> counts) {
            const Rows<T> strip = pair_rows_.from(0, pair);
            if (counting) {
                multiply(chart_.parents, count, size, Transposed<T>{outer}, strip, counts, Write::kAdd);
            }
            multiply(count, chart_.parents, size, outer, weights, strip, Write::kReplace);
        });
        for (Index span = first; span < first + count; ++span) {
            gather(span);
            backward_pairs({pair_rows_[span - first], width_});
            for (const Edge& edge : edges_) {
                backward_edge(gradients_.from(span, 0), edge);
            }
        }
    }

    // Passes the gradient of the pairs of the span that was gathered last to its children.
    void backward_pairs(Rows<T> pairs) {
        multiply(inner_.count, chart_.symbols, width_, lefts_, pairs, spare_, Write::kReplace);
        for (Index row = 0; row < inner_.count; ++row) {
            add_scaled(width_, gradients_[inner_.right[row]], spare_[row], T{1});
        }
        transpose(chart_.symbols, width_, pairs.data, width_, square_.data, width_);
        multiply(inner_.count, chart_.symbols, width_, rights_, square_, spare_, Write::kReplace);
        for (Index row = 0; row < inner_.count; ++row) {
            add_scaled(width_, gradients_[inner_.left[row]], spare_[row], scales_[row]);
        }
    }

    void backward_edge(Rows<T> outer, const Edge& edge) {
        copy_scaled(width_, spare_[0], outer[0], edge.scale);
        const Transposed<T> sibling{cells_.from(edge.sibling, 0)};
        multiply(chart_.symbols, 1, parents_, sibling, spare_, matrix(arguments_.edges_gradient, edge), Write::kAdd);
        transpose(chart_.symbols, parents_, matrix(arguments_.edges, edge).data, parents_, square_.data, width_);
        multiply(1, chart_.parents, width_, spare_, square_, gradients_.from(edge.sibling, 0), Write::kAdd);
    }

    // The adjoint under Max, which is the backtrace: only the nodes of a best tree have a gradient.
    void trace_block(Index first, Index count) {
        for (Index span = first; span < first + count; ++span) {
            T* outer = gradients_[span];
            if (std::all_of(outer, outer + chart_.parents, [](T value) { return value == 0; })) {
                continue;
            }
            finisher_.backward(span, outer);
            if (is_given(span)) {
                continue;
            }
            gather(span);
            pair_children(pair_rows_[0]);
            for (Index parent = 0; parent < chart_.parents; ++parent) {
                if (outer[parent] != 0) {
                    trace_node(parent, outer[parent]);
                }
            }
        }
    }

    // The first i below `count` for which `score(i)` is largest, and that score.
    template <class Score>
    static std::pair<Index, T> best_of(Index count, Score score) {
        std::pair<Index, T> best{0, -kInfinity<T>};
        for (Index i = 0; i < count; ++i) {
            if (const T value = score(i); value > best.second) {
                best = {i, value};
            }
        }
        return best;
    }

    // Passes a node's gradient to the rule or the edge that gave its score, and to the children there.
    void trace_node(Index parent, T gradient) {
        const auto by_rule =
            best_of(pairs_, [&](Index pair) { return pair_rows_[0][pair] + rules().at(pair, parent); });
        const auto by_edge = best_of(static_cast<Index>(edges_.size()) * width_, [&](Index item) {
            const Edge& edge = edges_[item / width_];
            const Index symbol = item % width_;
            return symbol < chart_.symbols
                       ? cells_.at(edge.sibling, symbol) + matrix(arguments_.edges, edge).at(symbol, parent)
                       : -kInfinity<T>;
        });
        if (by_edge.second > by_rule.second) {
            const Edge& edge = edges_[by_edge.first / width_];
            matrix(arguments_.edges_gradient, edge).at(by_edge.first % width_, parent) += gradient;
            gradients_.at(edge.sibling, by_edge.first % width_) += gradient;
        } else if (inner_.count > 0) {
            const Index left = by_rule.first / width_, right = by_rule.first % width_;
            const Index row =
                best_of(inner_.count, [&](Index i) { return lefts_.at(i, left) + rights_.at(i, right); }).first;
            gradients_.at(inner_.left[row], left) += gradient;
            gradients_.at(inner_.right[row], right) += gradient;
            if (arguments_.rules_gradient != nullptr) {
                arguments_.rules_gradient[rules_start_ + by_rule.first * parents_ + parent] += gradient;
            }
        }
    }

    const Plan& plan_;
    const Work& work_;
    const DenseArguments<T>& arguments_;
    const Chart<T>& chart_;
    // The padded numbers of symbols, of parents, and of pairs of symbols.
    const Index width_ = padded(chart_.symbols), parents_ = padded(chart_.parents), pairs_ = chart_.symbols * width_;
    const Rows<T> cells_ = chart_.cell_rows(), gradients_ = chart_.gradient_rows();
    Finisher<Semiring, T> finisher_{plan_, chart_};
    Index rules_start_ = 0;
    const Index edge_size_ = chart_.symbols * parents_;
    // These are of the span that was gathered last.
    Inner inner_{};
    std::vector<Edge> edges_;
    std::vector<T> scales_ = std::vector<T>(arguments_.longest, 1);

    // Rows of pairs are a panel longer than they need be, since rows a power of two apart evict each other from cache.
    Scratch<T> pair_memory_{kBlock * (pairs_ + kPanel)}, strip_memory_{0};
    Scratch<T> child_memory_{(3 * arguments_.longest + width_) * width_};
    const Rows<T> pair_rows_{pair_memory_.data(), pairs_ + kPanel};
    const Rows<T> lefts_{child_memory_.data(), width_}, rights_ = lefts_.from(arguments_.longest, 0);
    const Rows<T> spare_ = rights_.from(arguments_.longest, 0), square_ = spare_.from(arguments_.longest, 0);
};

}  // namespace torchgram
