// A factor of low-rank rules: a matrix from symbols to terms, and its three products with the rows of some spans.
//
// Labels and pruning leave a span few symbols, and its parents read few of its terms. Such a span is multiplied alone,
// over just those. The others are copied side by side, for one dense product.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <numeric>

#include "matrix.hpp"

namespace torchgram {

// Bit p stands for panel p of a row of terms. Panels beyond the 64th share the bits.
using Panels = std::uint64_t;

constexpr Panels panel_of(Index term) { return Panels{1} << (term / kPanel % 64); }

// Calls `visit` on the first term of each of these panels.
template <class Visit>
[[gnu::always_inline]] inline void for_panels(Panels panels, Index rank, Visit visit) {
    for (; panels != 0; panels &= panels - 1) {
        Index term = static_cast<unsigned>(__builtin_ctzll(panels)) * kPanel;
        do {
            visit(term);
        } while ((term += 64 * kPanel) < rank);
    }
}

// The same for each vector in them.
template <class T, class Visit>
[[gnu::always_inline]] inline void for_vectors(Panels panels, Index rank, Visit visit) {
    for_panels(panels, rank, [&](Index term) __attribute__((always_inline)) {
#pragma GCC unroll 8
        for (Index lane = 0; lane < kPanel; lane += kLanes<T>) {
            visit(term + lane);
        }
    });
}

template <class T>
void clear_panels(Panels panels, Index rank, T* terms) {
    for_vectors<T>(panels, rank, [=](Index term) { store(terms + term, Vector<T>{}); });
}

// Symbols are skipped in strips of this many, whose weights or sums stay in registers.
template <class T>
constexpr Index kStrip = kLanes<T> / 2;

// The numbers of some strips, as a list that someone else owns.
struct Strips {
    const std::int32_t* first;
    Index count;
    const std::int32_t* begin() const { return first; }
    const std::int32_t* end() const { return first + count; }
};

// One span's rows on the two sides of a factor. Its cell is 0 outside `strips`. Its terms outside `panels` are of no
// use, and are neither read nor written.
template <class T>
struct Operands {
    T* cell;
    Strips strips;
    T* terms;
    Panels panels;
};

// Both axes are padded. The weights are one of Python's cells, so their exponent follows them.
template <class T>
struct FactorArguments {
    T *weights, *gradient;
};

template <class T>
class Factor {
   public:
    // It has at most 64 rows.
    using Block = std::vector<Operands<T>>;

    // `cells` and `terms` are room for the rows of a block.
    Factor(const FactorArguments<T>& arguments, Index symbols, Index rank, Rows<T> cells, Rows<T> terms)
        : symbols_(arguments.weights == nullptr ? 0 : padded(symbols)),
          rank_(padded(rank)),
          weights_{arguments.weights, rank_},
          gradient_{arguments.gradient, rank_},
          cells_(cells),
          terms_(terms),
          panels_(symbols_, 0),
          strip_panels_(symbols_ / kStrip<T>, 0),
          strip_rows_(symbols_ / kStrip<T>, 0) {
        for (Index symbol = 0; symbol < symbols_; ++symbol) {
            for (Index term = 0; term < rank_; term += kLanes<T>) {
                panels_[symbol] |= lanes_unlike(load(weights_[symbol] + term), T{0}) == 0 ? 0 : panel_of(term);
            }
            strip_panels_[symbol / kStrip<T>] |= panels_[symbol];
        }
    }

    T exponent() const { return symbols_ == 0 ? 0 : *weights_[symbols_]; }

    // The panels in which some symbols of a strip have weight. They are given as bits, from the strip's first.
    Panels panels(Index first, unsigned symbols) const {
        if (symbols == (1U << kStrip<T>)-1) {
            return strip_panels_[first / kStrip<T>];
        }
        Panels used = 0;
        for (; symbols != 0; symbols &= symbols - 1) {
            used |= panels_[first + __builtin_ctz(symbols)];
        }
        return used;
    }

    // terms = cell · weights
    void expand(const Block& block) {
        for (const Operands<T>& row : block) {
            clear_panels(row.panels, rank_, row.terms);
        }
        const Index count = each_sparse(block, [&](const T* cell, T* terms, Index symbol, Panels panels) {
            const Strip weights = spread(cell);
            const Rows<T> rows = weights_.from(symbol, 0);
            for_vectors<T>(panels, rank_, [&](Index term) {
                Vector<T> sum = load(terms + term);
#pragma GCC unroll 8
                for (Index row = 0; row < kStrip<T>; ++row) {
                    sum += weights[row] * load(rows[row] + term);
                }
                store(terms + term, sum);
            });
        });
        gather_cells();
        std::fill_n(terms_.data, count * terms_.stride, 0);
        for_tiles([&](const Tile& tile) {
            multiply(count, tile.symbols, tile.terms, cells_.from(0, tile.symbol),
                     copies_->by_symbol.from(tile.symbol, tile.term), terms_.from(0, tile.term), Write::kAdd);
        });
        for (Index row = 0; row < count; ++row) {
            copy_panels(dense_[row]->panels, dense_[row]->terms, terms_[row]);
        }
    }

    // cell += terms · weightsᵀ. Outside a span's strips, its cell may get this or nothing.
    void contract(const Block& block) {
        const Index count = each_sparse(block, [&](T* cell, const T* terms, Index symbol, Panels panels) {
            Strip sums{};
            const Rows<T> rows = weights_.from(symbol, 0);
            for_vectors<T>(panels, rank_, [&](Index term) {
#pragma GCC unroll 8
                for (Index row = 0; row < kStrip<T>; ++row) {
                    sums[row] += load(terms + term) * load(rows[row] + term);
                }
            });
            add_totals<T>(sums, cell);
        });
        gather_terms();
        gather_cells();
        for_tiles([&](const Tile& tile) {
            multiply(count, tile.terms, tile.symbols, terms_.from(0, tile.term),
                     copies_->by_term.from(tile.term, tile.symbol), cells_.from(0, tile.symbol), Write::kAdd);
        });
        for (Index row = 0; row < count; ++row) {
            copy_scaled(symbols_, dense_[row]->cell, cells_[row], T{1});
        }
    }

    // gradient += cellsᵀ · terms. What is skipped belongs to weights of 0, whose scores have no gradient anyway.
    void add_gradient(const Block& block) {
        if (gradient_.data == nullptr) {
            return;
        }
        const Index count = each_sparse(block, [&](const T* cell, const T* terms, Index symbol, Panels panels) {
            const Strip weights = spread(cell);
            const Rows<T> rows = gradient_.from(symbol, 0);
            for_vectors<T>(panels, rank_, [&](Index term) {
                const Vector<T> outer = load(terms + term);
#pragma GCC unroll 8
                for (Index row = 0; row < kStrip<T>; ++row) {
                    store(rows[row] + term, load(rows[row] + term) + weights[row] * outer);
                }
            });
        });
        gather_terms();
        gather_cells();
        for_tiles([&](const Tile& tile) {
            multiply(tile.symbols, count, tile.terms, Transposed<T>{cells_.from(0, tile.symbol)},
                     terms_.from(0, tile.term), gradient_.from(tile.symbol, tile.term), Write::kAdd);
        });
    }

   private:
    // A multiplication costs about this many times as much for one span alone as it does in a dense product.
    static constexpr Index kSparseCost = 2;
    // A dense product of fewer rows than this gains nothing.
    static constexpr Index kFewestDense = 4;

    // A block of the weights: its first symbol and term, and how many it has of each.
    struct Tile {
        Index symbol, term, symbols, terms;
    };

    // The weights as the dense products read them. The tiles hold all those that are not 0.
    struct Copies {
        Scratch<T> memory;
        Rows<T> by_symbol, by_term;
        std::vector<Tile> tiles;

        // Rows are a panel longer than they need be, since rows a power of two apart evict each other from cache.
        Copies(Index symbols, Index rank)
            : memory(symbols * (rank + kPanel) + rank * (symbols + kPanel)),
              by_symbol{memory.data(), rank + kPanel},
              by_term{by_symbol[symbols], symbols + kPanel} {}
    };

    using Strip = std::array<Vector<T>, kStrip<T>>;

    // Each of a strip's numbers, in every lane of a vector.
    static Strip spread(const T* numbers) {
        Strip vectors;
#pragma GCC unroll 8
        for (Index row = 0; row < kStrip<T>; ++row) {
            vectors[row] = broadcast(numbers[row]);
        }
        return vectors;
    }

    // Calls `visit(cell, terms, first symbol, panels)` on each strip of the rows that are best done alone. It goes
    // strip by strip, so that the weights stay in the first cache. Lists the other rows, and returns their number.
    template <class Visit>
    Index each_sparse(const Block& block, Visit visit) {
        const auto is_full = [&](const Operands<T>& row) {
            const Index work = row.strips.count * kStrip<T> * __builtin_popcountll(row.panels);
            return kSparseCost * work >= symbols_ * std::min<Index>(rank_ / kPanel, 64);
        };
        const bool repays = std::count_if(block.begin(), block.end(), is_full) >= kFewestDense;
        dense_.clear();
        for (std::size_t number = 0; number < block.size(); ++number) {
            if (repays && is_full(block[number])) {
                dense_.push_back(&block[number]);
                continue;
            }
            for (const Index strip : block[number].strips) {
                strip_rows_[strip] |= std::uint64_t{1} << number;
            }
        }
        for (std::size_t strip = 0; strip < strip_rows_.size(); ++strip) {
            const Index symbol = static_cast<Index>(strip) * kStrip<T>;
            for (auto rows = std::exchange(strip_rows_[strip], 0); rows != 0; rows &= rows - 1) {
                const Operands<T>& row = block[__builtin_ctzll(rows)];
                if (const Panels panels = row.panels & strip_panels_[strip]; panels != 0) {
                    visit(row.cell + symbol, row.terms, symbol, panels);
                }
            }
        }
        return static_cast<Index>(dense_.size());
    }

    void copy_panels(Panels panels, T* target, const T* source) const {
        for_vectors<T>(panels, rank_, [=](Index term) { store(target + term, load(source + term)); });
    }

    void gather_cells() {
        for (std::size_t row = 0; row < dense_.size(); ++row) {
            copy_scaled(symbols_, cells_[row], dense_[row]->cell, T{1});
        }
    }

    void gather_terms() {
        for (std::size_t row = 0; row < dense_.size(); ++row) {
            clear_row(rank_, terms_[row]);
            copy_panels(dense_[row]->panels, terms_[row], dense_[row]->terms);
        }
    }

    template <class Visit>
    void for_tiles(Visit visit) {
        if (dense_.empty()) {
            return;
        }
        if (!copies_) {
            make_copies();
        }
        std::for_each(copies_->tiles.begin(), copies_->tiles.end(), visit);
    }

    void make_copies() {
        copies_ = std::make_unique<Copies>(symbols_, rank_);
        auto& [memory, by_symbol, by_term, tiles] = *copies_;
        for (Index symbol = 0; symbol < symbols_; ++symbol) {
            std::copy_n(weights_[symbol], rank_, by_symbol[symbol]);
        }
        transpose(symbols_, rank_, by_symbol.data, by_symbol.stride, by_term.data, by_term.stride);
        for (Index symbol = 0; symbol < symbols_; symbol += kPanel) {
            Index first = rank_, last = 0;
            const Panels used = std::accumulate(&panels_[symbol], &panels_[symbol] + kPanel, Panels{0}, std::bit_or());
            for_vectors<T>(used, rank_, [&](Index term) {
                first = std::min(first, term);
                last = std::max(last, term + kLanes<T>);
            });
            Tile* previous = tiles.empty() ? nullptr : &tiles.back();
            if (previous != nullptr && previous->symbol + previous->symbols == symbol && previous->term == first &&
                previous->terms == last - first) {
                previous->symbols += kPanel;
            } else if (first < last) {
                tiles.push_back({symbol, first, kPanel, last - first});
            }
        }
    }

    Index symbols_, rank_;
    Rows<T> weights_, gradient_, cells_, terms_;
    // Where each symbol and each strip has some weight.
    std::vector<Panels> panels_, strip_panels_;
    // For each strip, the rows of a block that have it, as bits.
    std::vector<std::uint64_t> strip_rows_;
    std::vector<const Operands<T>*> dense_;
    std::unique_ptr<Copies> copies_;
};

}  // namespace torchgram
