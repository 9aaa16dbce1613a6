// Goldfarb and Idnani's dual active-set method, in doubles, for a strictly convex program.
//
// With the Hessian H = L L', the whitened variables u = L'x make the program a projection. In them,
// the binding normals are the rows of N. They are independent, and x is the minimiser that meets
// them. Take a violated constraint with normal a, and split it as a = N'r + z with Nz = 0. Each
// step is
//
//     u <- u - t z,   lambda <- lambda - t r,   and a's own multiplier gains t
//
// for the greatest t before either a is met, and then binds, or some lambda_j is zero, and then
// that constraint is released. If z = 0 and no lambda_j falls, then r is a Farkas certificate.
//
// W is the square matrix that makes the rows of Q = WN orthonormal. Binding adds a row to both, and
// releasing is a reflection.
//
// Reference: Goldfarb and Idnani, "A Numerically Stable Dual Method for Solving Strictly Convex
// Quadratic Programs".
#pragma once

#include "dense_program.h"

namespace jaxcara {

constexpr int32_t kSuccess = 0, kStalled = 3, kInfeasible = 4, kUnbounded = 7;

// Margins for a dependent constraint's excess, in units of the data's rounding. Up to the first it
// is ignored, and beyond the second it can prove that the set is empty.
constexpr double kImpliedMargin = 16, kEmptyMargin = 64;
constexpr double kReorthogonalise =
    0.7;  // Gram-Schmidt runs again if it leaves less than this share.

class DualActiveSet {
 public:
  explicit DualActiveSet(DenseProgram& program)
      : x(program.n),
        p_(program),
        n_(program.n),
        values_(program.count()),
        normal_(n_),
        z_(n_),
        r_(n_),
        first_(n_),
        second_(n_),
        move_(n_) {}

  // Binds each constraint whose multiplier is not zero, unless it depends on the earlier ones.
  void Restart(const Vector& multipliers) {
    binding_.clear();
    state_.assign(p_.count(), kOpen), allowance_.assign(p_.count(), 0);
    for (int64_t i = 0; i < p_.count(); ++i) {
      if (multipliers[i] == 0) continue;
      Constraint entering = Side(i, multipliers[i] > 0 ? 1 : -1);
      if (std::isinf(entering.limit)) continue;
      const double length = Split(entering);
      entering.multiplier = std::abs(multipliers[i]);
      if (Dependence(entering, length) == kIndependent) Bind(entering, length);
    }
  }

  // One Newton step on the KKT conditions of the binding constraints. It removes rounding too.
  void SolveOnFace() {
    p_.ProximalGradient(x, move_);
    for (int64_t j = 0; j < rank(); ++j) {
      p_.AddRow(binding_[j].index, binding_[j].sign * binding_[j].multiplier, move_);
      r_[j] = Excess(binding_[j]);
    }
    p_.Whiten(move_, z_);
    basis_.Times(rank(), n_, z_, first_);
    factor_.Times(rank(), rank(), r_, second_);
    for (int64_t j = 0; j < rank(); ++j) first_[j] -= second_[j];
    basis_.AddRows(rank(), n_, first_, -1, z_);
    p_.AddUnwhitened(z_, -1, x);
    r_.assign(n_, 0);
    factor_.AddRows(rank(), rank(), first_, 1, r_);
    for (int64_t j = 0; j < rank(); ++j) binding_[j].multiplier -= r_[j];
  }

  // Takes x to the minimiser, and returns the status.
  int32_t Solve() {
    int64_t steps = 128 + 32 * p_.count();  // Far more than any run needs, unless it cycles.
    for (int passes = 0; passes < 16 + p_.count(); ++passes) {
      RestoreDualFeasibility();
      std::optional<Constraint> entering = MostViolated();
      if (!entering) return kSuccess;
      for (; entering; entering = MostViolated()) {
        if (--steps < 0) return kStalled;
        const Entry entry = Enter(*entering);
        if (entry == kProvesEmpty) return kInfeasible;
        if (entry == kRelaxed) break;
      }
    }
    return kStalled;
  }

  // A multiplier for each constraint, which is positive on its high side.
  void Multipliers(Vector& out) const {
    out.assign(p_.count(), 0);
    for (const Constraint& c : binding_) out[c.index] = c.sign * c.multiplier;
  }

  Vector x;

 private:
  // One side of a row or a bound: sign * (row . x) <= limit.
  struct Constraint {
    int64_t index;
    double sign, limit, multiplier = 0, whitened_length = 0;
  };
  enum State : char { kOpen, kBinding, kImplied };  // An implied one is met but for rounding.
  enum Entry { kMet, kRelaxed, kProvesEmpty };
  enum Kind { kIndependent, kNearlyDependent, kDependent };

  int64_t rank() const { return binding_.size(); }
  bool IsEquality(const Constraint& c) const { return p_.low[c.index] == p_.high[c.index]; }
  double Excess(const Constraint& c) const { return c.sign * p_.Value(c.index, x) - c.limit; }
  double Floor() const { return kDoubleError * std::max(Largest(x), p_.size); }

  Constraint Side(int64_t index, double sign) const {
    return {index, sign, sign > 0 ? p_.high[index] : -p_.low[index]};
  }

  // Moves to the face's minimiser, and releases constraints until no multiplier is negative.
  void RestoreDualFeasibility() {
    while (true) {
      SolveOnFace();
      int64_t leaving = -1;
      double least = 0;
      for (int64_t j = 0; j < rank(); ++j) {
        const double force = binding_[j].multiplier * binding_[j].whitened_length;
        if (force < least && !IsEquality(binding_[j])) least = force, leaving = j;
      }
      if (leaving < 0) return;
      Release(leaving);
    }
  }

  // Equalities come first. An excess that the rounding of the data explains does not count.
  std::optional<Constraint> MostViolated() {
    p_.Values(x, values_);
    const double floor = Floor(), doubtful = p_.precision * 2 * n_ * Largest(x);
    std::optional<Constraint> found;
    std::pair<bool, double> worst{false, 0};
    for (int64_t i = 0; i < p_.count(); ++i) {
      const double above = values_[i] - p_.high[i], below = p_.low[i] - values_[i];
      const double excess = std::max(above, below) - allowance_[i];
      if (!(excess > floor) || state_[i] != kOpen) continue;
      const std::pair key{p_.low[i] == p_.high[i], excess};
      if (key < worst || (excess < doubtful && excess < p_.precision / 2 * p_.Terms(i, x)))
        continue;
      worst = key, found = Side(i, above >= below ? 1 : -1);
    }
    return found;
  }

  // Takes steps until a violated constraint binds. One that depends on the others is ignored if
  // rounding explains its excess, and otherwise replaces one of them if the ratio test finds one.
  // Failing that, it proves the set empty, or is relaxed, or binds if it is only nearly dependent.
  Entry Enter(Constraint entering) {
    while (true) {
      const double length = Split(entering), excess = Excess(entering);
      const Kind kind = Dependence(entering, length);
      auto [leaving, longest] = RatioTest();
      if (kind != kIndependent) {
        // Binding a row that follows from the others but for rounding would cut off good points.
        double terms = p_.Terms(entering.index, x), floor = Floor(), unexplained = excess;
        if (entering.multiplier == 0 && excess <= kImpliedMargin * p_.precision * terms + floor) {
          state_[entering.index] = kImplied;
          return kMet;
        }
        for (int64_t j = 0; j < rank() && leaving < 0; ++j) {
          terms += std::abs(r_[j]) * p_.Terms(binding_[j].index, x);
          floor += std::abs(r_[j]) * Floor();
          unexplained -= r_[j] * Excess(binding_[j]);
        }
        if (leaving < 0 && unexplained > kEmptyMargin * (p_.precision * terms + floor))
          return kProvesEmpty;
        if (leaving < 0 && (kind == kDependent || excess <= 2 * p_.precision * terms)) {
          allowance_[entering.index] = std::max(allowance_[entering.index], 2 * unexplained);
          return kRelaxed;
        }
      }
      const double full =
          kind == kDependent ? kInfinity : std::max(excess, 0.0) / (length * length);
      const double step = std::min(full, longest);
      for (int64_t j = 0; j < rank(); ++j) binding_[j].multiplier -= step * r_[j];
      if (kind != kDependent) p_.AddUnwhitened(z_, -step, x);
      entering.multiplier += step;
      std::replace(state_.begin(), state_.end(), kImplied, kOpen);
      if (!(longest < full)) {
        Bind(entering, length);
        return kMet;
      }
      Release(leaving);
    }
  }

  // Sets z and r, and returns the length of z. A second pass of Gram-Schmidt keeps it orthogonal.
  double Split(Constraint& entering) {
    p_.WhitenedRow(entering.index, entering.sign, z_);
    entering.whitened_length = Norm(z_);
    basis_.Times(rank(), n_, z_, first_);
    basis_.AddRows(rank(), n_, first_, -1, z_);
    if (Norm(z_) < kReorthogonalise * entering.whitened_length) {
      basis_.Times(rank(), n_, z_, second_);
      basis_.AddRows(rank(), n_, second_, -1, z_);
      for (int64_t j = 0; j < rank(); ++j) first_[j] += second_[j];
    }
    r_.assign(n_, 0);
    factor_.AddRows(rank(), rank(), first_, 1, r_);
    whitened_terms_ = entering.whitened_length;
    for (int64_t j = 0; j < rank(); ++j) {
      whitened_terms_ += std::abs(r_[j]) * binding_[j].whitened_length;
    }
    return Norm(z_);
  }

  // A normal is nearly dependent if each entry of a - N'r is within the rounding of the data.
  Kind Dependence(const Constraint& entering, double length) {
    if (length <= kDoubleError * whitened_terms_ || rank() == n_) return kDependent;
    if (length > std::sqrt(p_.precision) * whitened_terms_) return kIndependent;
    normal_.assign(n_, 0), move_.assign(n_, 0);
    const auto add = [&](const Constraint& c, double share) {
      p_.AddRow(c.index, share * c.sign, normal_);
      p_.AddRowSizes(c.index, share, move_);
    };
    add(entering, 1);
    for (int64_t j = 0; j < rank(); ++j) {
      if (IsSignificant(j)) add(binding_[j], -r_[j]);
    }
    for (int64_t j = 0; j < n_; ++j) {
      if (std::abs(normal_[j]) > (4 * p_.precision + kDoubleError) * move_[j]) return kIndependent;
    }
    return kNearlyDependent;
  }

  bool IsSignificant(int64_t j) const {
    return std::abs(r_[j]) * binding_[j].whitened_length > kDoubleError * whitened_terms_;
  }

  // The constraint whose multiplier reaches zero first, or -1, and the step that takes it there.
  std::pair<int64_t, double> RatioTest() const {
    std::pair<int64_t, double> first{-1, kInfinity};
    for (int64_t j = 0; j < rank(); ++j) {
      const double multiplier = std::max(binding_[j].multiplier, 0.0);
      if (!(multiplier < first.second * r_[j])) continue;
      if (IsSignificant(j) && !IsEquality(binding_[j])) first = {j, multiplier / r_[j]};
    }
    return first;
  }

  void Bind(const Constraint& entering, double length) {
    const int64_t last = rank();
    basis_.Reserve(last + 1, n_), factor_.Reserve(last + 1, n_);
    const double scale = 1 / length;
    for (int64_t j = 0; j < n_; ++j) basis_[last][j] = scale * z_[j];
    for (int64_t j = 0; j < last; ++j) factor_[last][j] = -scale * r_[j], factor_[j][last] = 0;
    factor_[last][last] = scale;
    binding_.push_back(entering), state_[entering.index] = kBinding;
  }

  // Reflects the rows so that only the last involves this constraint, and deletes that row.
  void Release(int64_t slot) {
    const int64_t last = rank() - 1;
    Vector& householder = first_;
    householder.assign(n_, 0);
    for (int64_t i = 0; i <= last; ++i) householder[i] = factor_[i][slot];
    householder[last] += std::copysign(Norm(householder), householder[last]);
    basis_.Reflect(rank(), n_, householder, second_),
        factor_.Reflect(rank(), rank(), householder, second_);
    for (int64_t i = 0; i < last; ++i) factor_[i][slot] = factor_[i][last];
    state_[binding_[slot].index] = kOpen;
    binding_[slot] = binding_[last], binding_.pop_back();
  }

  DenseProgram& p_;
  const int64_t n_;
  std::vector<Constraint> binding_;
  std::vector<State> state_;
  Matrix basis_, factor_;  // Q and W
  Vector allowance_;       // By how much each constraint has been relaxed, for rounding.
  Vector values_, normal_, z_, r_, first_, second_, move_;
  double whitened_terms_ = 0;  // The lengths of a and of the terms of N'r, added up.
};

}  // namespace jaxcara
