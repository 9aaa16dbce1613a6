// Products with chosen rows of a matrix. An empty list of indices stands for all the rows.
#include <limits>

#include "vectors.h"

namespace jaxcara {
namespace {

// The rows that one batch member has chosen.
template <typename T>
struct Rows {
  const T* matrix;
  const int32_t* indices;
  int64_t n, width;

  Rows(const Batch& batch, int64_t member, const Floats& all, const Ints& chosen)
      : matrix(batch.Of<T>(all, member)),
        indices(Axis(chosen, 1) > 0 ? batch.Of<int32_t>(chosen, member) : nullptr),
        n(Axis(all, 2)), width(Axis(all, 1)) {}

  const T* operator[](int64_t i) const {
    return matrix + std::clamp<int64_t>(indices ? indices[i] : i, 0, n - 1) * width;
  }
};

// How many of the first member's entries are set, which tells whether threads would pay.
template <typename T, typename Buffer>
int64_t InUse(const Buffer& buffer) {
  const T* first = static_cast<const T*>(buffer.untyped_data());
  if (buffer.element_count() == 0) return 0;
  return Axis(buffer, 1) - std::count(first, first + Axis(buffer, 1), T{0});
}

template <typename T>
struct Term {
  const T* row;
  T weight;
};

// Sums all the terms over kStrip columns, keeping the sums in registers.
constexpr int64_t kStrip = 64;
template <typename T>
JAXCARA_VECTORISED void SumStrip(const std::vector<Term<T>>& terms, int64_t left, T* out) {
  T sum[kStrip] = {};
  for (const Term<T>& term : terms) {
#pragma GCC unroll 64
    for (int64_t j = 0; j < kStrip; ++j) sum[j] += term.weight * term.row[left + j];
  }
  std::copy(sum, sum + kStrip, out + left);
}

// Sums over columns [left, right) by streaming whole rows, which suits a matrix outside the cache.
template <typename T>
void SumRows(const std::vector<Term<T>>& terms, int64_t left, int64_t right, T* out) {
  std::fill(out + left, out + right, T{0});
  const auto visit = [&](const int64_t* group, int used) {
    const T* rows[4];
    T scales[4];
    for (int k = 0; k < 4; ++k) {
      rows[k] = terms[group[k]].row + left;
      scales[k] = k < used ? terms[group[k]].weight : 0;
    }
    AddFourRows(rows, scales, right - left, out + left);
  };
  InFours(0, terms.size(), [](int64_t) { return true; }, visit);
}

// out = sum over i of weights[i] matrix[indices[i]]
ffi::Error CombineRows(ffi::ThreadPool pool, Floats matrix, Ints indices, Floats weights,
                       ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(matrix, 2), width = Axis(matrix, 1), count = Axis(weights, 1);
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    // A batch that shares the matrix works through one panel at a time, which stays in cache.
    const bool shared = batch.size() >= 8 && int64_t(matrix.element_count()) == n * width;
    const int64_t panel = shared ? 2 * kStrip : 8 * kStrip, panels = (width + panel - 1) / panel;
    const auto combine = [&](int64_t begin, int64_t end) {
      std::vector<Term<T>> terms;
      int64_t listed = -1;  // the member whose terms those are
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task % batch.size();
        if (m != std::exchange(listed, m)) {
          const Rows<T> rows(batch, m, matrix, indices);
          const T* weight = batch.Of<T>(weights, m);
          terms.resize(count);
          int64_t used = 0;
          for (int64_t i = 0; i < count; used += weight[i++] != 0) terms[used] = {rows[i], weight[i]};
          terms.resize(used);
        }
        int64_t left = task / batch.size() * panel;
        const int64_t right = std::min(left + panel, width);
        T* sum = batch.Of<T>(*out, m);
        for (; shared && left + kStrip <= right; left += kStrip) SumStrip(terms, left, sum);
        if (left < right) SumRows(terms, left, right, sum);
      }
    };
    const int64_t cost = count + InUse<T>(weights) * std::min(panel, width) / 2;
    return ForRanges(pool, panels * batch.size(), cost, combine);
  });
}

// out[i] = matrix[indices[i]] . vector where used[i], and zero elsewhere
ffi::Error RowProducts(ffi::ThreadPool pool, Floats matrix, Ints indices, Flags used, Floats vector,
                       ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t width = Axis(matrix, 1), count = Axis(used, 1);
  constexpr int64_t kBlock = 32;
  const int64_t blocks = (count + kBlock - 1) / kBlock;
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    const auto multiply = [&](int64_t begin, int64_t end) {
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task / blocks, first = task % blocks * kBlock;
        const int64_t last = std::min(first + kBlock, count);
        const Rows<T> all(batch, m, matrix, indices);
        const T* v = batch.Of<T>(vector, m);
        const bool* wanted = batch.Of<bool>(used, m);
        T* result = batch.Of<T>(*out, m);
        std::fill(result + first, result + last, T{0});
        const auto visit = [&](const int64_t* group, int size) {
          const T* rows[4] = {all[group[0]], all[group[1]], all[group[2]], all[group[3]]};
          T products[4];
          FourDots(rows, v, width, products);
          for (int k = 0; k < size; ++k) result[group[k]] = products[k];
        };
        InFours(first, last, [&](int64_t i) { return wanted[i]; }, visit);
      }
    };
    const int64_t cost = kBlock + InUse<bool>(used) * width / (2 * blocks);
    return ForRanges(pool, blocks * batch.size(), cost, multiply);
  });
}

template <typename T>
JAXCARA_VECTORISED T Surplus(const T* row, const T* floor, int64_t n) {
  T sum = 0, faults = 0;
#pragma omp simd reduction(+ : sum, faults)
  for (int64_t j = 0; j < n; ++j) {
    sum += std::max(row[j] - floor[j], T{0});
    faults += row[j] >= 0 ? T{0} : T{1};
  }
  return faults > 0 ? std::numeric_limits<T>::quiet_NaN() : sum;
}

// out[i] = sum of max(matrix[indices[i]] - floor, 0), or NaN if that row has a negative entry
ffi::Error RowSurpluses(ffi::ThreadPool pool, Floats matrix, Ints indices, Floats floor,
                        ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t width = Axis(matrix, 1), count = Axis(*out, 1);
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    const int64_t cost = 4 * width;  // The rows are seldom in cache.
    return ForRanges(pool, batch.size() * count, cost, [&](int64_t begin, int64_t end) {
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task / count, i = task % count;
        const Rows<T> rows(batch, m, matrix, indices);
        batch.Of<T>(*out, m)[i] = Surplus(rows[i], batch.Of<T>(floor, m), width);
      }
    });
  });
}

// out[i][j] = sum over c of matrix[i][c] metric[c] matrix[j][c] where both are used, or else zero
ffi::Error WeightedGram(ffi::ThreadPool pool, Floats matrix, Flags used, Floats metric,
                        ffi::Result<Floats> out) {
  const Batch batch(*out, 2);
  const int64_t n = Axis(matrix, 2), width = Axis(matrix, 1);
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), n * n * width / 8, [&](int64_t begin, int64_t end) {
      std::vector<T> scaled(width);
      for (int64_t m = begin; m < end; ++m) {
        const T *all = batch.Of<T>(matrix, m), *scale = batch.Of<T>(metric, m);
        const bool* wanted = batch.Of<bool>(used, m);
        T* gram = batch.Of<T>(*out, m);
        std::fill(gram, gram + n * n, T{0});
        for (int64_t i = 0; i < n; ++i) {
          if (!wanted[i]) continue;
          for (int64_t c = 0; c < width; ++c) scaled[c] = all[i * width + c] * scale[c];
          const auto visit = [&](const int64_t* group, int size) {
            const T* rows[4];
            T products[4];
            for (int k = 0; k < 4; ++k) rows[k] = all + group[k] * width;
            FourDots(rows, scaled.data(), width, products);
            for (int k = 0; k < size; ++k) {
              gram[i * n + group[k]] = gram[group[k] * n + i] = products[k];
            }
          };
          InFours(0, i + 1, [&](int64_t j) { return wanted[j]; }, visit);
        }
      }
    });
  });
}

// out[i][j] = matrix[i] . matrix[j]. Each strip of columns stays in cache while all its products are
// taken, and the strips' products are summed in double precision.
ffi::Error Gram(ffi::ThreadPool pool, Floats matrix, ffi::Result<Floats> out) {
  const Batch batch(*out, 2);
  constexpr int64_t kColumns = 512, kParts = 16;
  const int64_t n = Axis(matrix, 2), width = Axis(matrix, 1);
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    std::vector<std::vector<double>> sums(batch.size() * kParts);
    const auto multiply = [&](int64_t begin, int64_t end) {
      for (int64_t task = begin; task < end; ++task) {
        const T* all = batch.Of<T>(matrix, task / kParts);
        const int64_t part = task % kParts, right = width * (part + 1) / kParts;
        sums[task].resize(n * n);
        for (int64_t left = width * part / kParts; left < right; left += kColumns) {
          for (int64_t i = 0; i < n; ++i) {
            const auto visit = [&](const int64_t* group, int size) {
              const T* rows[4];
              T products[4];
              for (int k = 0; k < 4; ++k) rows[k] = all + group[k] * width + left;
              FourDots(rows, all + i * width + left, std::min(kColumns, right - left), products);
              for (int k = 0; k < size; ++k) sums[task][i * n + group[k]] += products[k];
            };
            InFours(0, i + 1, [](int64_t) { return true; }, visit);
          }
        }
      }
    };
    const ffi::Error error = ForRanges(pool, sums.size(), n * n * width / (8 * kParts), multiply);
    for (int64_t m = 0; error.success() && m < batch.size(); ++m) {
      T* gram = batch.Of<T>(*out, m);
      for (int64_t i = 0; i < n; ++i) {
        for (int64_t j = 0; j <= i; ++j) {
          double sum = 0;
          for (int64_t part = 0; part < kParts; ++part) sum += sums[m * kParts + part][i * n + j];
          gram[i * n + j] = gram[j * n + i] = sum;
        }
      }
    }
    return error;
  });
}

// out = the occupied slot whose row equals `atom`, else the first free one, else their number
ffi::Error FindSlot(ffi::ThreadPool pool, ffi::AnyBuffer rows, Flags occupied, ffi::AnyBuffer atom,
                    ffi::Result<Ints> out) {
  const Batch batch(*out, 0);
  const int64_t count = Axis(rows, 2), width = Axis(rows, 1);
  const auto find = [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 4 * count, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const T *all = batch.Of<T>(rows, m), *wanted = batch.Of<T>(atom, m);
        const bool* used = batch.Of<bool>(occupied, m);
        int64_t i = 0;
        while (i < count && !(used[i] && std::equal(wanted, wanted + width, all + i * width))) ++i;
        out->typed_data()[m] = i < count ? i : std::find(used, used + count, false) - used;
      }
    });
  };
  return rows.element_type() == ffi::S32 ? find(int32_t{}) : WithFloatType(rows, find);
}

}  // namespace

JAXCARA_KERNEL(combine_rows, CombineRows, .Arg<Floats>().Arg<Ints>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(find_slot, FindSlot,
               .Arg<ffi::AnyBuffer>().Arg<Flags>().Arg<ffi::AnyBuffer>().Ret<Ints>());
JAXCARA_KERNEL(gram, Gram, .Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(row_products, RowProducts,
               .Arg<Floats>().Arg<Ints>().Arg<Flags>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(row_surpluses, RowSurpluses, .Arg<Floats>().Arg<Ints>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(weighted_gram, WeightedGram,
               .Arg<Floats>().Arg<Flags>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
