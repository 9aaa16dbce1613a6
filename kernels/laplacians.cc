// A system with a bipartite graph's signless Laplacian, by an elimination that skips weak links.
//
// Eliminating a node joins its neighbours to each other, and passes its leak on to them. Each
// pivot is summed from the links and the leak that are left, so nothing is ever subtracted.
#include <limits>

#include "batch.h"

namespace jaxcara {
namespace {

constexpr int64_t kStrip = 32;

// Sums multiples of some rows over kStrip columns, keeping the sums in registers.
template <typename T>
JAXCARA_VECTORISED void SumStrip(const T* rows, int64_t width, const int32_t* which,
                                 const T* shares, int64_t count, T* out) {
  T sum[kStrip] = {};
  for (int64_t k = 0; k < count; ++k) {
    const T* row = rows + which[k] * width;
#pragma GCC unroll 32
    for (int64_t j = 0; j < kStrip; ++j) sum[j] += shares[k] * row[j];
  }
  std::copy(sum, sum + kStrip, out);
}

template <typename T>
JAXCARA_VECTORISED T Dot(const T* a, const T* b, int64_t size) {
  T sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t j = 0; j < size; ++j) sum += a[j] * b[j];
  return sum;
}

// The nodes are the n rows of the weights and then its m columns, and go in that order.
template <typename T>
class Elimination {
 public:
  Elimination(int64_t n, int64_t m)
      : n_(n), m_(m), width_((m + kStrip - 1) / kStrip * kStrip), links_((n + m) * width_),
        inverses_(n + m), leaks_(n + m), shares_(n + m), faint_(m), ones_(m, 1), which_(n + m) {}

  // With the rows' signs flipped, the matrix is a plain Laplacian.
  void Solve(const T* weights, const T* ridge, const bool* held, const T* rhs, T* x) {
    const T share = std::numeric_limits<T>::epsilon() / (n_ + m_);
    std::fill(faint_.begin(), faint_.end(), T{0});
    for (int64_t r = 0; r < n_; ++r) {
      std::copy_n(weights + r * m_, m_, Links(r));
      for (int64_t j = 0; j < m_; ++j) faint_[j] += share * weights[r * m_ + j];
      x[r] = Pivot(r, ridge[r], held[r]) * -rhs[r];
    }
    for (int64_t node = n_; node < n_ + m_; ++node) {
      const auto [leak, inflow] = Gather(node - n_, x);
      x[node] = Pivot(node, ridge[node] + leak, held[node]) * (rhs[node] + inflow);
    }
    for (int64_t node = n_ + m_; node-- > 0;) {
      x[node] += inverses_[node] * Dot(Links(node), x + n_, m_);
    }
    for (int64_t r = 0; r < n_; ++r) x[r] = -x[r];
  }

 private:
  // A node's links to the later columns, as they were when it was eliminated.
  T* Links(int64_t node) { return &links_[node * width_]; }

  // Returns the inverse of a node's pivot. To its neighbours, a held node is all leak.
  T Pivot(int64_t node, T leak, bool held) {
    inverses_[node] = held ? 0 : 1 / (Dot(Links(node), ones_.data(), m_) + leak);
    leaks_[node] = held ? 1 : leak * inverses_[node];
    return inverses_[node];
  }

  // Sums the links that earlier nodes pass on to column j, and returns their leak and inflow.
  std::pair<T, T> Gather(int64_t j, const T* x) {
    int64_t count = 0;
    for (int32_t node = 0; node < n_ + j; ++node) {
      which_[count] = node;
      count += Links(node)[j] > faint_[j];
    }
    T leak = 8 * (n_ + m_) * faint_[j], inflow = 0;  // that leak outweighs the links left out
    for (int64_t k = 0; k < count; ++k) {
      const T link = Links(which_[k])[j];
      shares_[k] = link * inverses_[which_[k]];
      leak += link * leaks_[which_[k]];
      inflow += link * x[which_[k]];
    }
    T* links = Links(n_ + j);
    for (int64_t left = (j + 1) / kStrip * kStrip; left < m_; left += kStrip) {
      SumStrip(&links_[left], width_, which_.data(), shares_.data(), count, links + left);
    }
    std::fill(links, links + j + 1, T{0});
    return {leak, inflow};
  }

  int64_t n_, m_, width_;
  std::vector<T> links_, inverses_, leaks_, shares_, faint_, ones_;  // a leak is a pivot's share
  std::vector<int32_t> which_;
};

ffi::Error SolveBipartite(ffi::ThreadPool pool, Floats weights, Floats ridge, Flags held,
                          Floats rhs, ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(weights, 2), m = Axis(weights, 1);
  if (Axis(rhs, 1) != n + m) return ffi::Error::InvalidArgument("one node per row and column");
  return WithFloatType(weights, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 16 * n * m, [&](int64_t begin, int64_t end) {
      Elimination<T> elimination(n, m);
      for (int64_t i = begin; i < end; ++i) {
        elimination.Solve(batch.Of<T>(weights, i), batch.Of<T>(ridge, i), batch.Of<bool>(held, i),
                          batch.Of<T>(rhs, i), batch.Of<T>(*out, i));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(solve_bipartite, SolveBipartite,
               .Arg<Floats>().Arg<Floats>().Arg<Flags>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
