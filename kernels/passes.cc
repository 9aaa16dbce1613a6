// Single passes over edges or points, which XLA would split into several.
#include <cmath>

#include "batch.h"

namespace jaxcara {
namespace {

// The greedy vertex of a cut. An edge carries forward[e] from its tail to its head if the tail
// comes first, and backward[e] otherwise.
ffi::Error EdgeBalance(ffi::ThreadPool pool, Ints edges, Floats forward, Floats backward,
                       Floats costs, ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const uint32_t n = Axis(costs, 1);
  const int64_t count = Axis(edges, 2);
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
          const uint32_t tail = std::min(ends[2 * e], n - 1), head = std::min(ends[2 * e + 1], n - 1);
          const bool first = (cost[tail] < cost[head]) | ((cost[tail] == cost[head]) & (tail < head));
          balance[tail] += flows[first][e];
          balance[head] -= flows[first][e];
        }
      }
    });
  });
}

constexpr int64_t kRows = 256;  // rows per partial sum, which keeps the sums accurate in float
constexpr int64_t kLanes = 16, kGroup = 16;

// The position, padded to whole registers. `scale` is zero in the padding.
template <typename T>
struct Position {
  int64_t d, width;
  std::vector<T> anchor, offset, scale, differences, pull, last_row;

  Position(int64_t d, const T* at, const T* plus, T unit)
      : d(d), width((d + kLanes - 1) / kLanes * kLanes), anchor(at, at + d), offset(plus, plus + d),
        scale(d, 1 / unit), differences(kGroup * width), pull(width), last_row(width) {
    for (auto* vector : {&anchor, &offset, &scale}) vector->resize(width);
  }
};

// Writes the distances of up to kGroup rows, and adds their weighted unit vectors to the pull.
// Adds weight * distance and weight / distance to the first two sums. Rows at the anchor add only
// their weight, to the third.
template <typename T>
JAXCARA_VECTORISED void PullGroup(const T* rows, const T* end, const T* weights, int64_t count,
                                  Position<T>& at, T* distances, double* sums) {
  const int64_t d = at.d, width = at.width;
  const T *anchor = at.anchor.data(), *offset = at.offset.data(), *scale = at.scale.data();
  T lanes[kGroup][kLanes] = {}, scales[kGroup];
  for (int64_t i = 0; i < count; ++i) {
    // A padded row runs on into the next. At the end of the array there is none, so copy it.
    const T* row = rows + i * d;
    if (end - row < width) row = std::copy(row, row + d, at.last_row.data()) - d;
    T* difference = &at.differences[i * width];
    for (int64_t j = 0; j < width; j += kLanes) {
#pragma omp simd
      for (int64_t k = 0; k < kLanes; ++k) {
        difference[j + k] = (row[j + k] - anchor[j + k] - offset[j + k]) * scale[j + k];
        lanes[i][k] += difference[j + k] * difference[j + k];
      }
    }
  }
  for (int64_t i = 0; i < count; ++i) {
    T quarter[4];
    for (int k = 0; k < 4; ++k) {
      quarter[k] = (lanes[i][k] + lanes[i][k + 4]) + (lanes[i][k + 8] + lanes[i][k + 12]);
    }
    distances[i] = std::sqrt((quarter[0] + quarter[2]) + (quarter[1] + quarter[3]));
    const bool held = std::equal(rows + i * d, rows + (i + 1) * d, anchor);
    scales[i] = !held && distances[i] > 0 ? weights[i] / distances[i] : 0;
    sums[held ? 2 : 0] += held ? weights[i] : weights[i] * distances[i];
    sums[1] += scales[i];
  }
  for (int64_t j = 0; j < width; j += kLanes) {
    T sum[kLanes] = {};
    for (int64_t i = 0; i < count; ++i) {
#pragma omp simd
      for (int64_t k = 0; k < kLanes; ++k) sum[k] += scales[i] * at.differences[i * width + j + k];
    }
    for (int64_t k = 0; k < kLanes; ++k) at.pull[j + k] += sum[k];
  }
}

// `partial` has one row for every kRows points: the pull, then the three sums.
ffi::Error Pull(ffi::ThreadPool pool, Floats points, Floats weights, Floats anchor, Floats offset,
                Floats unit, ffi::Result<Floats> distances, ffi::Result<Floats> partial) {
  const Batch batch(*distances, 1);
  const int64_t n = Axis(points, 2), d = Axis(points, 1), blocks = Axis(*partial, 2);
  if (blocks != (n + kRows - 1) / kRows) return ffi::Error::InvalidArgument("wrong block count");
  return WithFloatType(points, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size() * blocks, kRows * d, [&](int64_t begin, int64_t end) {
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task / blocks, first = task % blocks * kRows;
        const T *rows = batch.Of<T>(points, m), *weight = batch.Of<T>(weights, m);
        T* distance = batch.Of<T>(*distances, m);
        Position<T> at(d, batch.Of<T>(anchor, m), batch.Of<T>(offset, m), *batch.Of<T>(unit, m));
        double sums[3] = {};
        for (int64_t i = first; i < std::min(first + kRows, n); i += kGroup) {
          const int64_t count = std::min(kGroup, n - i);
          PullGroup(rows + i * d, rows + n * d, weight + i, count, at, distance + i, sums);
        }
        T* out = batch.Of<T>(*partial, m) + task % blocks * (d + 3);
        std::copy(sums, sums + 3, std::copy_n(at.pull.data(), d, out));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(edge_balance, EdgeBalance,
               .Arg<Ints>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(pull, Pull,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>()
               .Ret<Floats>().Ret<Floats>());

}  // namespace jaxcara
