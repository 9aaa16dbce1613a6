// One pass of Weiszfeld's algorithm, which XLA would split into several.
#include <cmath>
#include <limits>
#include <numeric>

#include "batch.h"

namespace jaxcara {
namespace {

constexpr int64_t kRows = 1024;  // per partial result, which keeps the sums accurate in float
constexpr int64_t kLanes = 16, kGroup = 16;

// What follows the direction in a partial result.
enum Field { kTotal, kCurvature, kAnchorWeight, kFarthest, kNearest, kNearestRow, kFields };

// The position, padded to whole registers. `scale` is zero in the padding.
template <typename T>
struct Position {
  int64_t d, width;
  std::vector<T> anchor, offset, scale, differences, direction, last_row;

  Position(int64_t d, const T* at, const T* plus, T unit)
      : d(d), width((d + kLanes - 1) / kLanes * kLanes), anchor(at, at + d), offset(plus, plus + d),
        scale(d, 1 / unit), differences(kGroup * width), direction(width), last_row(width) {
    for (auto* vector : {&anchor, &offset, &scale}) vector->resize(width);
  }
};

// The squared distances of up to kGroup rows, whose differences it keeps.
template <typename T>
JAXCARA_INLINE void Measure(const T* rows, const T* end, int64_t count, Position<T>& at, T* squares) {
  const int64_t d = at.d, width = at.width;
  const T *anchor = at.anchor.data(), *offset = at.offset.data(), *scale = at.scale.data();
  T lanes[kGroup][kLanes];
  for (int64_t i = 0; i < count; ++i) {
    // A padded row runs on into the next. At the end of the array there is none, so copy it.
    const T* row = rows + i * d;
    if (end - row < width) row = std::copy(row, row + d, at.last_row.data()) - d;
    const int64_t ahead = end - row > kGroup * d + width ? kGroup * d : 0;
    T* difference = &at.differences[i * width];
    T sum[kLanes] = {};
    for (int64_t j = 0; j < width; j += kLanes) {
      JAXCARA_PREFETCH(row + ahead + j);
#pragma omp simd
      for (int64_t k = 0; k < kLanes; ++k) {
        const T part = (row[j + k] - anchor[j + k] - offset[j + k]) * scale[j + k];
        difference[j + k] = part;
        sum[k] += part * part;
      }
    }
    std::copy_n(sum, kLanes, lanes[i]);
  }
  std::fill(lanes[0] + count * kLanes, lanes[0] + kGroup * kLanes, T{0});
  // Adding neighbours four times over sums all the rows' lanes together, in whole registers.
  T halves[kGroup * 8], quarters[kGroup * 4], eighths[kGroup * 2];
  const T* all = lanes[0];
  for (int64_t k = 0; k < kGroup * 8; ++k) halves[k] = all[2 * k] + all[2 * k + 1];
  for (int64_t k = 0; k < kGroup * 4; ++k) quarters[k] = halves[2 * k] + halves[2 * k + 1];
  for (int64_t k = 0; k < kGroup * 2; ++k) eighths[k] = quarters[2 * k] + quarters[2 * k + 1];
  for (int64_t k = 0; k < kGroup; ++k) squares[k] = eighths[2 * k] + eighths[2 * k + 1];
}

// The partial result of up to kRows rows. Each row of a group has its own lane in every sum.
template <typename T>
JAXCARA_VECTORISED void SumRows(const T* rows, const T* end, const T* weights, int64_t n,
                                 Position<T>& at, T* out) {
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  const int64_t d = at.d, width = at.width;
  T totals[kGroup] = {}, curvature[kGroup] = {}, farthest[kGroup] = {}, anchor_weight = 0;
  T nearest[kGroup], nearest_row[kGroup] = {};
  std::fill_n(nearest, kGroup, kInfinity);
  std::fill(at.direction.begin(), at.direction.end(), T{0});
  for (int64_t first = 0; first < n; first += kGroup, rows += kGroup * d) {
    const int32_t count = std::min(kGroup, n - first), base = first;
    T squares[kGroup], weight[kGroup] = {}, others[kGroup], scales[kGroup];
    Measure(rows, end, count, at, squares);
    std::copy_n(weights + first, count, weight);
    std::copy_n(weight, kGroup, others);
    for (int64_t i = 0; i < count; ++i) {
      const T* row = rows + i * d;
      if (row[0] == at.anchor[0] && std::equal(row, row + d, at.anchor.data())) {
        anchor_weight += std::exchange(others[i], 0);
      }
    }
#pragma omp simd
    for (int32_t i = 0; i < kGroup; ++i) {
      const T distance = std::sqrt(squares[i]);
      scales[i] = others[i] / (distance > 0 ? distance : kInfinity);
      totals[i] += others[i] * distance;
      curvature[i] += scales[i];
      farthest[i] = distance > farthest[i] ? distance : farthest[i];
      const bool nearer = (weight[i] > 0) & (distance < nearest[i]);
      nearest[i] = nearer ? distance : nearest[i];
      nearest_row[i] = nearer ? T(base + i) : nearest_row[i];
    }
    for (int64_t j = 0; j < width; j += kLanes) {
      T even[kLanes] = {}, odd[kLanes] = {};
      for (int64_t i = 0; i < kGroup; i += 2) {
        const T* difference = &at.differences[i * width + j];
#pragma omp simd
        for (int64_t k = 0; k < kLanes; ++k) {
          even[k] += scales[i] * difference[k];
          odd[k] += scales[i + 1] * difference[width + k];
        }
      }
      T* direction = &at.direction[j];
#pragma omp simd
      for (int64_t k = 0; k < kLanes; ++k) direction[k] += even[k] + odd[k];
    }
  }
  T* fields = std::copy_n(at.direction.data(), d, out);
  const int64_t lane = std::min_element(nearest, nearest + kGroup) - nearest;
  fields[kTotal] = std::accumulate(totals, totals + kGroup, 0.0);
  fields[kCurvature] = std::accumulate(curvature, curvature + kGroup, 0.0);
  fields[kAnchorWeight] = anchor_weight;
  fields[kFarthest] = *std::max_element(farthest, farthest + kGroup);
  fields[kNearest] = nearest[lane], fields[kNearestRow] = nearest_row[lane];
}

// Joins one member's partial results.
template <typename T>
void Join(const T* partial, int64_t blocks, int64_t d, T* direction, T* sums,
          int32_t* nearest_row) {
  std::vector<double> sum(d + kFarthest);
  T farthest = 0, nearest = std::numeric_limits<T>::infinity();
  *nearest_row = 0;
  for (int64_t b = 0; b < blocks; ++b, partial += d + kFields) {
    for (int64_t j = 0; j < d + kFarthest; ++j) sum[j] += partial[j];
    const T* fields = partial + d;
    farthest = std::max(farthest, fields[kFarthest]);
    if (fields[kNearest] < nearest) {
      nearest = fields[kNearest], *nearest_row = b * kRows + int64_t(fields[kNearestRow]);
    }
  }
  std::copy_n(sum.data(), d, direction);
  *std::copy_n(sum.data() + d, kFarthest, sums) = farthest;
}

// `sums` gets the fields up to kFarthest.
ffi::Error DistanceSums(ffi::ThreadPool pool, Floats points, Floats weights, Floats anchor,
                        Floats offset, Floats unit, ffi::Result<Floats> direction,
                        ffi::Result<Floats> sums, ffi::Result<Ints> nearest) {
  const Batch batch(*direction, 1);
  const int64_t n = Axis(points, 2), d = Axis(points, 1), blocks = (n + kRows - 1) / kRows;
  return WithFloatType(points, [&](auto zero) {
    using T = decltype(zero);
    std::vector<T> partial(batch.size() * blocks * (d + kFields));
    const auto sum_blocks = [&](int64_t begin, int64_t end) {
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task / blocks, first = task % blocks * kRows;
        const T* rows = batch.Of<T>(points, m);
        Position<T> at(d, batch.Of<T>(anchor, m), batch.Of<T>(offset, m), *batch.Of<T>(unit, m));
        SumRows(rows + first * d, rows + n * d, batch.Of<T>(weights, m) + first,
                std::min(kRows, n - first), at, &partial[task * (d + kFields)]);
      }
    };
    ffi::Error error = ForRanges(pool, batch.size() * blocks, std::min(kRows, n) * d, sum_blocks);
    for (int64_t m = 0; m < batch.size(); ++m) {
      Join(&partial[m * blocks * (d + kFields)], blocks, d, batch.Of<T>(*direction, m),
           batch.Of<T>(*sums, m), batch.Of<int32_t>(*nearest, m));
    }
    return error;
  });
}

}  // namespace

JAXCARA_KERNEL(distance_sums, DistanceSums,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>()
               .Ret<Floats>().Ret<Floats>().Ret<Ints>());

}  // namespace jaxcara
