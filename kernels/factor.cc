// The factor W of some vectors, whose row i is zero from widths[i] on.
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

template <typename T>
struct Entry {
  const bool* at;
  const T *change, *products;
  T square, length;
  bool is_rest;
};

// One batch member's factor. All slots from `end_` on are free, so no loop needs to go there.
template <typename T>
class Factor {
 public:
  Factor(T* matrix, int32_t* widths, T* lengths, int64_t size)
      : matrix_(matrix), widths_(widths), lengths_(lengths), size_(size), end_(size) {
    while (end_ > 0 && !Holds(end_ - 1)) --end_;
    for (int64_t i = 0; i < end_; ++i) rank_ += Holds(i);
  }

  // Adds WᵀW(products) to `out`, and returns |W(products)|². One pass over W does both products.
  double Project(const T* products, T* out) const {
    std::vector<T> centred(size_);
    const std::vector<T> shares = Shares();
    double mean = 0;
    for (int64_t i = 0; i < end_; ++i) mean += Holds(i) ? double{shares[i]} * products[i] : 0;
    for (int64_t i = 0; i < end_; ++i) centred[i] = Holds(i) ? products[i] - T(mean) : 0;
    double overlap = 0;
    const auto visit = [&](const int64_t* group, int used) {
      const T* rows[4];
      int64_t width = 0;
      for (int k = 0; k < 4; ++k) {
        rows[k] = Row(group[k]);
        width = std::max(width, std::min<int64_t>(widths_[group[k]], end_));
      }
      // Running on into the zeros, to a whole number of registers, saves the scalar tails.
      width = std::min(size_, (width + 15) / 16 * 16);
      T coordinates[4];
      FourDots(rows, centred.data(), width, coordinates);
      std::fill(coordinates + used, coordinates + 4, T{0});
      for (T coordinate : coordinates) overlap += double{coordinate} * coordinate;
      AddFourRows(rows, coordinates, width, out);
    };
    InFours(0, std::max<int64_t>(rank_, 0), [](int64_t) { return true; }, visit);
    AddScaled<T>(-Sum(out, end_), shares.data(), end_, out);
    return overlap;
  }

  // Writes the entry's rest over zeros. Returns false if there is an entry, and it stays out.
  bool Append(const Entry<T>& entry, T* rest) {
    const int64_t slot = std::find(entry.at, entry.at + size_, true) - entry.at;
    if (slot == size_) return true;
    if (rank_ < 0 || Holds(slot)) return false;
    const T height = entry.square - Project(entry.products, rest);
    const int64_t end = std::max(end_, slot + 1);
    double terms = 0;
    for (int64_t i = 0; i < end; ++i) {
      const double term = entry.change[i] * (i == slot ? entry.length : lengths_[i]);
      terms += term * term, rest[i] = entry.change[i] - rest[i];
    }
    AddScaled<T>(-Sum(rest, end), Shares().data(), end_, rest);
    const double rounding = 64 * kEpsilon;
    if (!(height > entry.square / 64 + rounding * rounding * terms)) return false;
    AddScaled(1 / std::sqrt(height), rest, end, Row(rank_));
    widths_[rank_++] = end_ = end;
    lengths_[slot] = entry.length;
    return true;
  }

  // Returns the change of weights that alters this slot's, and moves the point least.
  std::vector<T> Drop(int64_t slot) {
    std::vector<T> solved(size_);
    if (slot < 0 || slot >= end_ || !Holds(slot)) return solved;
    lengths_[slot] = 0;
    if (--rank_ < 0) return solved;
    for (int64_t i = 0; i <= rank_; ++i) {
      if (Row(i)[slot] != 0) AddScaled(Row(i)[slot], Row(i), end_, solved.data());
    }
    const T corner = Row(rank_)[slot], length = std::sqrt(solved[slot]) * (corner < 0 ? -1 : 1);
    const T scale = Quotient<T>(-1, length * (corner + length));
    std::vector<T> image = solved;
    AddScaled(length, Row(rank_), end_, image.data());
    for (int64_t i = 0; i < rank_; ++i) {
      if (Row(i)[slot] == 0) continue;
      AddScaled(scale * Row(i)[slot], image.data(), end_, Row(i));
      Row(i)[slot] = 0, widths_[i] = end_;
    }
    std::fill_n(Row(rank_), end_, T{0});
    return solved;
  }

  // The minor cycles. `goal` starts at zero, and ends as the change of weights.
  void Descend(const T* weights, const T* products, T* goal) {
    Project(products, goal);
    T size = 0;
    for (int64_t i = 0; i < end_; ++i) goal[i] = -goal[i], size += weights[i] * lengths_[i];
    std::vector<T> move(end_);
    while (true) {  // each round drops a member
      int64_t slot = -1;
      T least = 0;
      for (int64_t i = 0; i < end_; ++i) {
        const T reach = (weights[i] + goal[i]) * std::max(lengths_[i], size);
        if (!Holds(i) || !(reach <= kEpsilon * size)) continue;
        const T share = Quotient(weights[i] + move[i], std::abs(move[i] - goal[i]));
        if (slot < 0 || share < least) slot = i, least = share;
      }
      if (slot < 0) break;
      const std::vector<T> escape = Drop(slot);
      const T part = std::clamp<T>(least, 0, 1);
      const T shift = Quotient(weights[slot] + goal[slot], escape[slot]);
      for (int64_t i = 0; i < end_; ++i) {
        move[i] += part * (goal[i] - move[i]);
        goal[i] = Holds(i) ? goal[i] - shift * escape[i] : -weights[i];
      }
    }
    const T excess = Sum(goal, end_);
    for (int64_t i = 0; i < end_; ++i) goal[i] -= (weights[i] + goal[i]) * excess;
  }

 private:
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

  T* Row(int64_t i) const { return matrix_ + i * size_; }
  bool Holds(int64_t i) const { return lengths_[i] > 0; }

  static double Sum(const T* vector, int64_t end) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < end; ++i) sum += vector[i];
    return sum;
  }

  std::vector<T> Shares() const {
    std::vector<T> shares(end_);
    for (int64_t i = 0; i < end_; ++i) shares[i] = Holds(i) ? 1 / lengths_[i] : 0;
    const T scale = Quotient<double>(1, Sum(shares.data(), end_));
    for (T& share : shares) share *= scale;
    return shares;
  }

  T* matrix_;
  int32_t* widths_;
  T* lengths_;
  int64_t size_, end_, rank_ = -1;  // the rank is the number of rows, or -1 with no member
};

// The operands that every kernel here starts with.
struct Factors {
  Floats matrix;
  Ints widths;
  Floats lengths;

  // Calls body(factor, member, zero) on each member of the batch.
  template <typename Body>
  ffi::Error ForEach(ffi::ThreadPool& pool, const Batch& batch, Body body) const {
    const int64_t size = Axis(matrix, 1);
    return WithFloatType(matrix, [&](auto zero) {
      using T = decltype(zero);
      return ForRanges(pool, batch.size(), size * size / 4, [&](int64_t begin, int64_t end) {
        for (int64_t m = begin; m < end; ++m) {
          Factor<T> factor(batch.Of<T>(matrix, m), batch.Of<int32_t>(widths, m),
                           batch.Of<T>(lengths, m), size);
          body(factor, m, zero);
        }
      });
    });
  }
};

struct Entries {
  Flags at;
  Floats change, products, square, length;
  Flags is_rest;

  template <typename T>
  Entry<T> Of(const Batch& batch, int64_t m) const {
    return {batch.Of<bool>(at, m),   batch.Of<T>(change, m),  batch.Of<T>(products, m),
            *batch.Of<T>(square, m), *batch.Of<T>(length, m), *batch.Of<bool>(is_rest, m)};
  }
};

// Zeros a result whose members are vectors.
Batch Cleared(ffi::Result<Floats>& out) {
  std::fill_n(static_cast<char*>(out->untyped_data()), out->size_bytes(), 0);
  return Batch(*out, 1);
}

ffi::Error Project(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats lengths,
                   Floats products, Flags wanted, ffi::Result<Floats> out) {
  const Batch batch = Cleared(out);
  const auto project = [&](auto& factor, int64_t m, auto zero) {
    using T = decltype(zero);
    if (*batch.Of<bool>(wanted, m)) factor.Project(batch.Of<T>(products, m), batch.Of<T>(*out, m));
  };
  return Factors{matrix, widths, lengths}.ForEach(pool, batch, project);
}

// The other kernels work in place: XLA gives their first three results the operands' buffers.

ffi::Error Append(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats lengths, Flags at,
                  Floats change, Floats products, Floats square, Floats length, Flags is_rest,
                  ffi::RemainingRets results) {
  ffi::Result<Floats> rest = *results.get<Floats>(3);
  const Batch batch = Cleared(rest);
  const Entries entries{at, change, products, square, length, is_rest};
  const auto append = [&](auto& factor, int64_t m, auto zero) {
    using T = decltype(zero);
    factor.Append(entries.Of<T>(batch, m), batch.Of<T>(*rest, m));
  };
  return Factors{matrix, widths, lengths}.ForEach(pool, batch, append);
}

ffi::Error Drop(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats lengths, Ints slot,
                ffi::RemainingRets) {
  const Batch batch(lengths, 1);
  const auto drop = [&](auto& factor, int64_t m, auto) {
    factor.Drop(*batch.Of<int32_t>(slot, m));
  };
  return Factors{matrix, widths, lengths}.ForEach(pool, batch, drop);
}

ffi::Error Pivot(ffi::ThreadPool pool, Floats matrix, Ints widths, Floats lengths, Floats weights,
                 Floats slopes, Flags at, Floats change, Floats products, Floats square,
                 Floats length, Flags is_rest, Flags wanted, ffi::RemainingRets results) {
  ffi::Result<Floats> moves = *results.get<Floats>(3);
  ffi::Result<Flags> retries = *results.get<Flags>(4);
  const Batch batch = Cleared(moves);
  const Entries entries{at, change, products, square, length, is_rest};
  const auto pivot = [&](auto& factor, int64_t m, auto zero) {
    using T = decltype(zero);
    T* move = batch.Of<T>(*moves, m);
    bool& retry = *batch.Of<bool>(*retries, m) = false;
    if (!*batch.Of<bool>(wanted, m)) return;
    const Entry<T> entry = entries.Of<T>(batch, m);
    retry = !factor.Append(entry, move) && !entry.is_rest;
    if (retry) return;
    std::fill_n(move, Axis(weights, 1), T{0});
    factor.Descend(batch.Of<T>(weights, m), batch.Of<T>(slopes, m), move);
  };
  return Factors{matrix, widths, lengths}.ForEach(pool, batch, pivot);
}

}  // namespace

#define FACTOR .Arg<Floats>().Arg<Ints>().Arg<Floats>()
#define ENTRY .Arg<Flags>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Flags>()
JAXCARA_KERNEL(factor_project, Project, FACTOR.Arg<Floats>().Arg<Flags>().Ret<Floats>());
JAXCARA_KERNEL(factor_append, Append, FACTOR ENTRY.RemainingRets());
JAXCARA_KERNEL(factor_drop, Drop, FACTOR.Arg<Ints>().RemainingRets());
JAXCARA_KERNEL(factor_pivot, Pivot,
               FACTOR.Arg<Floats>().Arg<Floats>() ENTRY.Arg<Flags>().RemainingRets());

}  // namespace jaxcara
