// Sums, norms and the least entry of a vector.
#include <cmath>
#include <functional>
#include <numeric>

#include "search.h"

namespace jaxcara {
namespace {

constexpr int64_t kRun = 1024;  // entries per partial sum, which keeps a long sum accurate in float

// The sum of x * y, or of x alone if y is null.
template <typename T>
JAXCARA_VECTORISED T SumOfProducts(const T* x, const T* y, int64_t n) {
  double total = 0;
  for (int64_t first = 0; first < n; first += kRun) {
    const int64_t last = std::min(first + kRun, n);
    T sum = 0;
    if (y) {
#pragma omp simd reduction(+ : sum)
      for (int64_t i = first; i < last; ++i) sum += x[i] * y[i];
    } else {
#pragma omp simd reduction(+ : sum)
      for (int64_t i = first; i < last; ++i) sum += x[i];
    }
    total += sum;
  }
  return total;
}

template <typename T>
JAXCARA_VECTORISED T MaxNorm(const T* x, int64_t n) {
  T top = 0, nans = 0;
#pragma omp simd reduction(max : top) reduction(+ : nans)
  for (int64_t i = 0; i < n; ++i) {
    top = std::abs(x[i]) > top ? std::abs(x[i]) : top;
    nans += x[i] == x[i] ? 0 : x[i];
  }
  return top + nans;
}

// Dividing by the largest entry keeps the squares in range.
template <typename T>
JAXCARA_VECTORISED T EuclideanNorm(const T* x, int64_t n) {
  const double top = MaxNorm(x, n);
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < n; ++i) sum += (x[i] / top) * (x[i] / top);
  return top == 0 ? 0 : top * std::sqrt(sum);
}

// out = reduce(a member's x, its length, the member), for each member
template <typename Reduce>
ffi::Error ForVectors(ffi::ThreadPool& pool, const Floats& x, const Floats& out, Reduce reduce) {
  const Batch batch(out, 0);
  const int64_t n = Axis(x, 1);
  return WithFloatType(x, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), n / 4, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) *batch.Of<T>(out, m) = reduce(batch.Of<T>(x, m), n, m);
    });
  });
}

ffi::Error Dot(ffi::ThreadPool pool, Floats x, Floats y, ffi::Result<Floats> out) {
  const Batch batch(*out, 0);
  return ForVectors(pool, x, *out, [&](auto* entries, int64_t n, int64_t m) {
    return SumOfProducts(entries, batch.Of<std::remove_pointer_t<decltype(entries)>>(y, m), n);
  });
}

ffi::Error Total(ffi::ThreadPool pool, Floats x, ffi::Result<Floats> out) {
  return ForVectors(pool, x, *out, [](auto* entries, int64_t n, int64_t) {
    return SumOfProducts(entries, decltype(entries){}, n);
  });
}

ffi::Error Largest(ffi::ThreadPool pool, Floats x, ffi::Result<Floats> out) {
  return ForVectors(pool, x, *out, [](auto* v, int64_t n, int64_t) { return MaxNorm(v, n); });
}

ffi::Error Norm(ffi::ThreadPool pool, Floats x, ffi::Result<Floats> out) {
  return ForVectors(pool, x, *out, [](auto* v, int64_t n, int64_t) { return EuclideanNorm(v, n); });
}

ffi::Error RunningTotal(ffi::ThreadPool pool, Floats x, ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(x, 1);
  return WithFloatType(x, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 4 * n, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const T* entries = batch.Of<T>(x, m);
        std::inclusive_scan(entries, entries + n, batch.Of<T>(*out, m), std::plus<double>(), 0.0);
      }
    });
  });
}

ffi::Error Argmin(ffi::ThreadPool pool, Floats values, ffi::Result<Ints> out) {
  const Batch batch(*out, 0);
  const int64_t n = Axis(values, 1);
  return WithFloatType(values, [&](auto zero) {
    return ForRanges(pool, batch.size(), n / 4, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        out->typed_data()[m] = FirstLeast(batch.Of<decltype(zero)>(values, m), n);
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(dot, Dot, .Arg<Floats>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(total, Total, .Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(largest, Largest, .Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(norm, Norm, .Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(running_total, RunningTotal, .Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(argmin, Argmin, .Arg<Floats>().Ret<Ints>());

}  // namespace jaxcara
