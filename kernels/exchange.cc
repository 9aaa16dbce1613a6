// The pairwise steps of SMO. primitives/exchange.py states them.
#include <cmath>
#include <limits>

#include "search.h"

namespace jaxcara {
namespace {

template <typename T>
struct Examples {
  const T *matrix, *signs, *caps;
  T *weights, *outputs;
  int64_t n;
};

template <typename T>
JAXCARA_VECTORISED void ExchangePairs(const Examples<T>& examples, int32_t pairs) {
  const T *signs = examples.signs, *caps = examples.caps;
  T *weights = examples.weights, *outputs = examples.outputs, top = 0;
  const int64_t n = examples.n;
  std::vector<T> scratch(2 * n);
  T *diagonal = scratch.data(), *keys = diagonal + n;
  for (int64_t i = 0; i < n; ++i) {
    diagonal[i] = examples.matrix[i * (n + 1)];
    top = std::max(top, std::abs(diagonal[i]));
  }
  const T flattest = std::numeric_limits<T>::epsilon() * top + std::numeric_limits<T>::min();
  for (int32_t pair = 0; pair < pairs; ++pair) {
    const T sign = pair % 2 == 0 ? 1 : -1;
#pragma omp simd
    for (int64_t i = 0; i < n; ++i) {
      const T output = sign * outputs[i];
      const bool can_gain = (signs[i] == sign) & (weights[i] < caps[i]);
      keys[i] = can_gain ? output : std::numeric_limits<T>::infinity();
    }
    const int64_t sink = FirstLeast(keys, n);
    const T *row = examples.matrix + sink * n, level = outputs[sink], corner = diagonal[sink];
    const auto slope = [=](int64_t i) {
      const T value = sign * (outputs[i] - level);
      return value < 0 ? 0 : value;
    };
    const auto curvature = [=](int64_t i) {
      const T value = diagonal[i] + corner - 2 * row[i];
      return value < flattest ? flattest : value;
    };
#pragma omp simd
    for (int64_t i = 0; i < n; ++i) {
      const T gain = slope(i) * (slope(i) / curvature(i));
      keys[i] = ((signs[i] == sign) & (weights[i] > 0)) ? -gain : 0;
    }
    const int64_t source = FirstLeast(keys, n);
    if (signs[source] != sign || signs[sink] != sign) continue;

    const T room = caps[sink] - weights[sink];
    const T amount = std::min({slope(source) / curvature(source), room, weights[source]});
    weights[source] -= amount;
    weights[sink] = amount == room ? caps[sink] : weights[sink] + amount;
    const T* other = examples.matrix + source * n;
#pragma omp simd
    for (int64_t i = 0; i < n; ++i) outputs[i] += sign * amount * (row[i] - other[i]);
  }
}

ffi::Error Exchange(ffi::ThreadPool pool, Floats matrix, Floats signs, Floats caps, Floats weights,
                    Floats outputs, Ints pairs, ffi::Result<Floats> new_weights,
                    ffi::Result<Floats> new_outputs) {
  const Batch batch(*new_weights, 1);
  const int64_t n = Axis(weights, 1);
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 256 * n, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const Examples<T> examples{batch.Of<T>(matrix, m),       batch.Of<T>(signs, m),
                                   batch.Of<T>(caps, m),         batch.Of<T>(*new_weights, m),
                                   batch.Of<T>(*new_outputs, m), n};
        std::copy_n(batch.Of<T>(weights, m), n, examples.weights);
        std::copy_n(batch.Of<T>(outputs, m), n, examples.outputs);
        if (const int32_t count = *batch.Of<int32_t>(pairs, m)) ExchangePairs(examples, count);
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(exchange, Exchange,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Ints>()
                   .Ret<Floats>().Ret<Floats>());

}  // namespace jaxcara
