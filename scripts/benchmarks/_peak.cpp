// Prints the most multiply-adds of floats that one core does in a second. Its operands never leave the registers.
#include <algorithm>
#include <chrono>
#include <cstdio>

#include "vectors.hpp"

int main(int count, char** /*arguments*/) {
    using torchgram::broadcast;
    // There are enough independent sums to keep every unit busy, and the compiler cannot know their factor.
    constexpr int kSums = 12, kRounds = 20'000'000;
    const auto factor = broadcast(1.0F / static_cast<float>(count + 1));
    double best = 0;
    for (int trial = 0; trial < 10; ++trial) {
        torchgram::Vector<float> sums[kSums];
        for (int i = 0; i < kSums; ++i) {
            sums[i] = broadcast(static_cast<float>(i + trial));
        }
        const auto started = std::chrono::steady_clock::now();
        for (int round = 0; round < kRounds; ++round) {
#pragma GCC unroll 12
            for (auto& sum : sums) {
                sum = sum * factor + factor;
            }
        }
        const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - started;
        [[maybe_unused]] volatile float used = 0;
        for (const auto& sum : sums) {
            used = torchgram::fold<float>(sum, [](auto one, auto other) { return one + other; });
        }
        best = std::max(best, double{kSums} * kRounds * torchgram::kLanes<float> / seconds.count());
    }
    std::printf("%.0f\n", best);
}
