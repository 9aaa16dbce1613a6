// An inverse factor W of a Gram matrix, whose row i is zero from widths[i] on.
// jaxcara/primitives/factor.py gives the mathematics, and the meaning of every operation.
#include <cmath>
#include <limits>

#include "vectors.h"

namespace jaxcara {
namespace {

template <typename T>
JAXCARA_VECTORISED void AddScaled(T scale, const T* row, int64_t n, T* out) {
#pragma omp simd
  for (int64_t j = 0; j < n; ++j) out[j] += scale * row[j];
}

template <typename T>
T Quotient(T numerator, T denominator) {
  return denominator == 0 ? 0 : numerator / denominator;
}

// One batch member's factor. All slots from `end_` on are free, so no loop needs to go there.
template <typename T>
class Factor {
 public:
  Factor(T* matrix, int32_t* widths, T* ones, T* lengths, int64_t size)
      : matrix_(matrix), widths_(widths), ones_(ones), lengths_(lengths), size_(size),
        end_(std::clamp<int64_t>(*std::max_element(widths, widths + size), 0, size)) {}

  // One pass over W does both products.
  void Solve(const T* vector, T* out) const {
    const auto visit = [&](const int64_t* group, int used) {
      const T* rows[4];
      int64_t width = 0;
      for (int k = 0; k < 4; ++k) {
        rows[k] = Row(group[k]);
        width = std::max<int64_t>(width, widths_[group[k]]);
      }
      // Running on into the zeros, to a whole number of registers, saves the scalar tails.
      width = std::min(size_, (width + 15) / 16 * 16);
      T products[4];
      FourDots(rows, vector, width, products);
      std::fill(products + used, products + 4, T{0});
      AddFourRows(rows, products, width, out);
    };
    InFours(0, end_, [&](int64_t i) { return widths_[i] > 0; }, visit);
  }

  void Project(const T* products, T* out) const {
    double sum = 0, count = 0;
    for (int64_t i = 0; i < end_; ++i) {
      if (Holds(i)) sum += products[i], ++count;
    }
    SolveAbout(products, Quotient(sum, count), 1, out);
  }

  void Append(int64_t slot, const T* shadow, T height, T square) {
    if (!(height > 0) || slot < 0 || slot >= size_) return;
    widths_[slot] = end_ = std::max(end_, slot + 1);
    T* row = Row(slot);
    const T scale = 1 / std::sqrt(height);
    for (int64_t j = 0; j < end_; ++j) row[j] = ((j == slot) - shadow[j]) * scale;
    AddScaled(Sum(row), row, end_, ones_);
    lengths_[slot] = std::sqrt(square);
  }

  // Returns the change of weights that alters this slot's, and moves the point least.
  std::vector<T> Drop(int64_t slot) {
    std::vector<T> solved(size_);
    if (slot < 0 || slot >= end_ || !Holds(slot)) return solved;
    for (int64_t i = 0; i < end_; ++i) {
      if (Row(i)[slot] != 0) AddScaled(Row(i)[slot], Row(i), end_, solved.data());
    }
    const T diagonal = Row(slot)[slot], length = std::sqrt(solved[slot]) * (diagonal < 0 ? -1 : 1);
    const T scale = Quotient<T>(-1, length * (diagonal + length));
    std::vector<T> image = solved, escape = solved;
    AddScaled(length, Row(slot), end_, image.data());
    for (int64_t i = 0; i < end_; ++i) {
      if (Row(i)[slot] == 0) continue;
      AddScaled(scale * Row(i)[slot], image.data(), end_, Row(i));
      Row(i)[slot] = 0, widths_[i] = end_;
    }
    Balance(escape.data());
    AddScaled(-Quotient(ones_[slot], solved[slot]), solved.data(), end_, ones_);
    std::fill_n(Row(slot), end_, T{0});
    widths_[slot] = ones_[slot] = lengths_[slot] = 0;
    return escape;
  }

  // `goal` starts at zero, and ends as the change of weights.
  void Descend(const T* weights, const T* products, T* goal) {
    double level = 0, size = 0;
    for (int64_t i = 0; i < end_; ++i) {
      if (Holds(i)) level += weights[i] * products[i], size += weights[i] * lengths_[i];
    }
    SolveAbout(products, level, -1, goal);
    const T rounding = std::numeric_limits<T>::epsilon() * size;
    std::vector<T> move(end_);
    while (true) {  // each round drops a member
      int64_t slot = -1;
      T least = 0;
      for (int64_t i = 0; i < end_; ++i) {
        if (!Holds(i) || !((weights[i] + goal[i]) * lengths_[i] <= rounding)) continue;
        const T fraction = Quotient(weights[i] + move[i], std::abs(move[i] - goal[i]));
        if (slot < 0 || fraction < least) slot = i, least = fraction;
      }
      if (slot < 0) return;
      const std::vector<T> escape = Drop(slot);
      const T part = std::clamp<T>(least, 0, 1);
      const T shift = Quotient(weights[slot] + goal[slot], escape[slot]);
      for (int64_t i = 0; i < end_; ++i) {
        move[i] = Holds(i) ? move[i] + part * (goal[i] - move[i]) : -weights[i];
        goal[i] = Holds(i) ? goal[i] - shift * escape[i] : -weights[i];
      }
    }
  }

 private:
  T* Row(int64_t i) const { return matrix_ + i * size_; }
  bool Holds(int64_t i) const { return lengths_[i] > 0; }

  T Sum(const T* vector) const {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < end_; ++i) sum += vector[i];
    return sum;
  }

  void Balance(T* solved) const {
    AddScaled(-Quotient(Sum(solved), Sum(ones_)), ones_, end_, solved);
  }

  // The balanced solution for sign * (products - level).
  void SolveAbout(const T* products, T level, T sign, T* out) const {
    std::vector<T> centred(size_);
    for (int64_t i = 0; i < end_; ++i) centred[i] = Holds(i) ? sign * (products[i] - level) : 0;
    Solve(centred.data(), out);
    Balance(out);
  }

  T* matrix_;
  int32_t* widths_;
  T *ones_, *lengths_;
  int64_t size_, end_;
};

// The operands that every kernel here starts with.
struct Factors {
  Floats matrix;
  Ints widths;
  Floats ones, lengths;

  // Calls body(factor, member, zero) on each member of the batch that is wanted.
  template <typename Body>
  ffi::Error ForEach(ffi::ThreadPool& pool, const Batch& batch, Flags wanted, Body body) const {
    const int64_t size = Axis(matrix, 1);
    return WithFloatType(matrix, [&](auto zero) {
      using T = decltype(zero);
      return ForRanges(pool, batch.size(), size * size / 4, [&](int64_t begin, int64_t end) {
        for (int64_t m = begin; m < end; ++m) {
          if (!*batch.Of<bool>(wanted, m)) continue;
          Factor<T> factor(batch.Of<T>(matrix, m), batch.Of<int32_t>(widths, m),
                           batch.Of<T>(ones, m), batch.Of<T>(lengths, m), size);
          body(factor, m, zero);
        }
      });
    });
  }
};

// Zeros a result whose members are vectors.
Batch Cleared(ffi::Result<Floats>& out) {
  std::fill_n(static_cast<char*>(out->untyped_data()), out->size_bytes(), 0);
  return Batch(*out, 1);
}

template <bool kProject>
ffi::Error Solve(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats ones, Floats lengths,
                 Floats vector, Flags wanted, ffi::Result<Floats> out) {
  const Batch batch = Cleared(out);
  const auto solve = [&](auto& factor, int64_t m, auto zero) {
    using T = decltype(zero);
    const T* in = batch.Of<T>(vector, m);
    kProject ? factor.Project(in, batch.Of<T>(*out, m)) : factor.Solve(in, batch.Of<T>(*out, m));
  };
  return Factors{matrix, widths, ones, lengths}.ForEach(pool, batch, wanted, solve);
}

// The other kernels work in place: XLA gives their first four results the operands' buffers.

ffi::Error Append(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats ones, Floats lengths,
                  Ints slot, Floats shadow, Floats height, Floats square, Flags wanted,
                  ffi::RemainingRets) {
  const Batch batch(ones, 1);
  const auto append = [&](auto& factor, int64_t m, auto zero) {
    using T = decltype(zero);
    factor.Append(*batch.Of<int32_t>(slot, m), batch.Of<T>(shadow, m), *batch.Of<T>(height, m),
                  *batch.Of<T>(square, m));
  };
  return Factors{matrix, widths, ones, lengths}.ForEach(pool, batch, wanted, append);
}

ffi::Error Drop(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats ones, Floats lengths,
                Ints slot, Flags wanted, ffi::RemainingRets) {
  const Batch batch(ones, 1);
  const auto drop = [&](auto& factor, int64_t m, auto) {
    factor.Drop(*batch.Of<int32_t>(slot, m));
  };
  return Factors{matrix, widths, ones, lengths}.ForEach(pool, batch, wanted, drop);
}

ffi::Error Descend(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats ones, Floats lengths,
                   Floats weights, Floats products, Flags wanted, ffi::RemainingRets results) {
  ffi::Result<Floats> move = *results.get<Floats>(4);
  const Batch batch = Cleared(move);
  const auto descend = [&](auto& factor, int64_t m, auto zero) {
    using T = decltype(zero);
    factor.Descend(batch.Of<T>(weights, m), batch.Of<T>(products, m), batch.Of<T>(*move, m));
  };
  return Factors{matrix, widths, ones, lengths}.ForEach(pool, batch, wanted, descend);
}

}  // namespace

#define FACTOR .Arg<Floats>().Arg<Ints>().Arg<Floats>().Arg<Floats>()
JAXCARA_KERNEL(factor_solve, Solve<false>, FACTOR.Arg<Floats>().Arg<Flags>().Ret<Floats>());
JAXCARA_KERNEL(factor_project, Solve<true>, FACTOR.Arg<Floats>().Arg<Flags>().Ret<Floats>());
JAXCARA_KERNEL(factor_append, Append,
               FACTOR.Arg<Ints>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Flags>()
               .RemainingRets());
JAXCARA_KERNEL(factor_drop, Drop, FACTOR.Arg<Ints>().Arg<Flags>().RemainingRets());
JAXCARA_KERNEL(factor_descend, Descend,
               FACTOR.Arg<Floats>().Arg<Floats>().Arg<Flags>().RemainingRets());

}  // namespace jaxcara
