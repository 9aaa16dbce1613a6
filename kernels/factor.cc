// Products with, and updates of, a square factor W whose row i is zero from widths[i] on.
#include "vectors.h"

namespace jaxcara {
namespace {

// out = W^T W v for each of `count` vectors, in one pass over W.
template <typename T>
void Solve(const T* factor, const int32_t* widths, int64_t size, const T* vectors, int64_t count,
           T* out) {
  std::fill(out, out + count * size, T{0});
  const auto visit = [&](const int64_t* group, int used) {
    const T* rows[4];
    int64_t width = 0;
    for (int k = 0; k < 4; ++k) {
      rows[k] = factor + group[k] * size;
      width = std::max<int64_t>(width, widths[group[k]]);
    }
    // Running on into the zeros, to a whole number of registers, saves the scalar tails.
    width = std::min(size, (width + 15) / 16 * 16);
    for (int64_t v = 0; v < count; ++v) {
      T products[4];
      FourDots(rows, vectors + v * size, width, products);
      std::fill(products + used, products + 4, T{0});
      AddFourRows(rows, products, width, out + v * size);
    }
  };
  InFours(0, size, [&](int64_t i) { return widths[i] > 0; }, visit);
}

template <typename T>
JAXCARA_VECTORISED void AddOuter(const T* left, const T* right, int64_t size, T* factor) {
  int64_t width = size;
  while (width > 0 && right[width - 1] == 0) --width;
  for (int64_t i = 0; i < size; ++i) {
    const T scale = left[i];
    if (scale == 0) continue;
#pragma omp simd
    for (int64_t j = 0; j < width; ++j) factor[i * size + j] += scale * right[j];
  }
}

ffi::Error FactorSolve(ffi::ThreadPool pool, Floats factor, Ints widths, Floats vectors,
                       ffi::Result<Floats> out) {
  const Batch batch(*out, 2);
  const int64_t size = Axis(factor, 1), count = Axis(vectors, 2);
  return WithFloatType(factor, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), count * size * size / 4, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        Solve(batch.Of<T>(factor, m), batch.Of<int32_t>(widths, m), size, batch.Of<T>(vectors, m),
              count, batch.Of<T>(*out, m));
      }
    });
  });
}

// W += left right^T. XLA gives the input and the output the same buffer.
ffi::Error FactorUpdate(ffi::ThreadPool pool, Floats factor, Floats left, Floats right,
                        ffi::Result<Floats> out) {
  const Batch batch(*out, 2);
  const int64_t size = Axis(factor, 1);
  return WithFloatType(factor, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), size * size / 4, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        AddOuter(batch.Of<T>(left, m), batch.Of<T>(right, m), size, batch.Of<T>(*out, m));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(factor_solve, FactorSolve, .Arg<Floats>().Arg<Ints>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(factor_update, FactorUpdate,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
