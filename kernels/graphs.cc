// Greedy vertices of cut and coverage functions, each in one pass and with no sort.
#include <limits>

#include "batch.h"

namespace jaxcara {
namespace {

// The greedy vertex of a cut. An edge carries forward[e] from its tail to its head if the tail
// comes first, and backward[e] otherwise.
ffi::Error EdgeBalance(ffi::ThreadPool pool, Ints edges, Floats forward, Floats backward,
                       Floats costs, ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(costs, 1), count = Axis(edges, 2);
  return WithFloatType(costs, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 8 * count, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const uint32_t* ends = batch.Of<uint32_t>(edges, m);
        const T* flows[2] = {batch.Of<T>(backward, m), batch.Of<T>(forward, m)};
        const T* cost = batch.Of<T>(costs, m);
        T* balance = batch.Of<T>(*out, m);
        std::fill(balance, balance + n, T{0});
        for (int64_t e = 0; e < count; ++e) {
          const uint32_t tail = ends[2 * e], head = ends[2 * e + 1];
          if (tail >= n || head >= n) continue;
          const T flow = flows[tail < head ? cost[tail] <= cost[head] : cost[tail] < cost[head]][e];
          balance[tail] += flow;
          balance[head] -= flow;
        }
      }
    });
  });
}

// Finds the cheapest row that is set in each column, or leaves its owner at -1.
template <typename T>
JAXCARA_VECTORISED void FindOwners(const uint8_t* incidence, const T* costs, int32_t n,
                                   int64_t items, T* offers, int32_t* owners) {
  for (int32_t i = n - 1; i >= 0; --i) {  // downwards, so that the first row wins a tie
    const uint8_t* covers = incidence + i * items;
    const T cost = costs[i];
#pragma omp simd
    for (int64_t j = 0; j < items; ++j) {
      const bool wins = (covers[j] != 0) & (cost <= offers[j]);
      offers[j] = wins ? cost : offers[j];
      owners[j] = wins ? i : owners[j];
    }
  }
}

ffi::Error CheapestCover(ffi::ThreadPool pool, Flags incidence, Floats weights, Floats costs,
                         ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(incidence, 2), items = Axis(incidence, 1);
  return WithFloatType(costs, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), n * items / 2, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        std::vector<T> offers(items, std::numeric_limits<T>::infinity());
        std::vector<int32_t> owners(items, -1);
        FindOwners(batch.Of<uint8_t>(incidence, m), batch.Of<T>(costs, m), n, items, offers.data(),
                   owners.data());
        const T* weight = batch.Of<T>(weights, m);
        T* totals = batch.Of<T>(*out, m);
        std::fill(totals, totals + n, T{0});
        for (int64_t j = 0; j < items; ++j) {
          if (owners[j] >= 0) totals[owners[j]] += weight[j];
        }
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(edge_balance, EdgeBalance,
               .Arg<Ints>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(cheapest_cover, CheapestCover,
               .Arg<Flags>().Arg<Floats>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
