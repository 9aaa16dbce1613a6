// Convex quadratic programs. A definite Hessian takes one run of the dual active-set method. Any
// other takes proximal-point rounds, each of which starts from the last one's binding constraints:
//
//     x <- the minimiser of the objective + (x - anchor)' diag(rho) (x - anchor) / 2
//     anchor <- x,  and rho shrinks
//
// Reference: Arnstrom, Bemporad and Axehill, "A Dual Active-Set Solver for Embedded Quadratic
// Programming Using Recursive LDL' Updates".
#include "dual_active_set.h"

namespace jaxcara {
namespace {

// rho is a share of the primal weights. It starts at one, and falls by this factor to the least.
constexpr double kShrinkage = 1e-3, kLeastShare = 1e-9;
constexpr int kMaxRounds = 200;
constexpr double kLeastWeight = 1.0 / 128;  // As in primitives/quadratic/program.py.
constexpr double kMaxErrors = 1024;  // The most that rounding makes H indefinite, in its units.
constexpr double kMaxPenalty = 32;   // Each is a multiple of H with the last penalty in it.

class ProximalPoint {
 public:
  ProximalPoint(int64_t m, int64_t n, double precision)
      : program(m, n, precision),
        method(program),
        multipliers(m + n),
        weights(n),
        ray(n),
        terms_(n),
        step_(n) {}

  // Solves from `method.x` and `multipliers`, and leaves the answer there.
  int32_t Solve() {
    Vector &x = method.x, feasible;
    MeasureWeights();
    double share = 1, last_move = kInfinity;
    for (int round = 0; round < kMaxRounds; ++round) {
      const bool is_direct = round == 0 && FactoriseAlone();
      if (!is_direct && !FactoriseWith(share)) return kStalled;
      program.anchor = x, method.Restart(multipliers);
      const int32_t status = method.Solve();
      method.Multipliers(multipliers);
      if (status != kSuccess || is_direct) return round == 0 ? status : kStalled;
      if (round == 0) feasible = x;

      for (int64_t j = 0; j < program.n; ++j) step_[j] = x[j] - program.anchor[j];
      MeasureWeights();
      // On an ill-conditioned Hessian the residual is small long before the point is right.
      const double move = Largest(step_), size = std::max(Largest(x), program.size);
      const bool has_settled = program.is_diagonal() || move <= program.precision * size ||
                               (share == kLeastShare && move > 0.9 * last_move);
      if (has_settled && IsStationary()) return kSuccess;
      if (StepIsRay()) return x = feasible, kUnbounded;
      last_move = share == kLeastShare ? move : kInfinity;
      share = std::max(share * kShrinkage, kLeastShare);
    }
    return kStalled;
  }

  // Solves with the constraints whose `multipliers` are not zero as equalities, and no others.
  void SolveOnFace() {
    Vector& x = method.x;
    x.assign(program.n, 0);
    bool is_direct = false;
    // H need only be definite along the face. A large enough penalty across it then makes it so.
    for (double penalty = 1; !(is_direct = FactoriseAlone()) && !FactoriseWith(kLeastShare);
         penalty *= 2) {
      if (penalty > kMaxPenalty) return multipliers.assign(program.count(), 0);
      const double size = program.LargestEntry();
      for (int64_t i = 0; i < program.count(); ++i) {
        if (multipliers[i] != 0) program.AddPenalty(i, penalty * size);
      }
    }
    method.Restart(multipliers);
    // A second step removes the rounding of the first. A proximal term takes a few more to remove.
    for (int step = 0; step < (is_direct ? 2 : 6); ++step) program.anchor = x, method.SolveOnFace();
    method.Multipliers(multipliers);
  }

  DenseProgram program;
  DualActiveSet method;
  Vector multipliers, weights, ray;

 private:
  // `primal_weights` of primitives/quadratic/program.py.
  void MeasureWeights() {
    program.Gradient(method.x, terms_);
    for (double& term : terms_) term = std::abs(term);
    for (int64_t i = 0; i < program.m; ++i) program.AddRowSizes(i, multipliers[i], terms_);
    const double floor = kLeastWeight * Norm(terms_), size = std::max(Norm(method.x), program.size);
    for (int64_t j = 0; j < program.n; ++j) {
      weights[j] =
          floor > 0 ? (std::sqrt(program.n) * terms_[j] + floor) / size : program.diagonal[j] <= 0;
    }
  }

  // True if H is definite by more than its rounding, and more than the least proximal term.
  bool FactoriseAlone() {
    program.rho.assign(program.n, 0);
    bool is_definite = program.Factorise();
    for (int64_t j = 0; j < program.n && is_definite; ++j) {
      is_definite = program.curvatures[j] > 2 * program.hessian_error[j] + kLeastShare * weights[j];
    }
    return is_definite;
  }

  // Rounding can leave a semidefinite H slightly indefinite, so rho grows until it makes up for
  // that.
  bool FactoriseWith(double share) {
    for (double errors = 2; errors <= kMaxErrors; errors *= 8) {
      for (int64_t j = 0; j < program.n; ++j) {
        program.rho[j] = share * weights[j] + errors * program.hessian_error[j];
      }
      if (program.Factorise()) return true;
    }
    return false;
  }

  // Whether the proximal term's gradient is lost in the rounding of the others. It follows
  // MeasureWeights, and adds to the terms that that has left.
  bool IsStationary() {
    for (int64_t j = 0; j < program.n; ++j) ray[j] = method.x[j] - program.centre[j];
    for (int64_t j = 0; j < program.n; ++j) {
      terms_[j] += std::abs(program.gradient[j]) + program.HessianTerms(j, ray);
    }
    const double floor = kDoubleError * Largest(terms_);
    for (int64_t j = 0; j < program.n; ++j) {
      if (program.rho[j] * std::abs(step_[j]) > program.precision * terms_[j] + floor) return false;
    }
    return true;
  }

  // `is_descent_ray` of primitives/quadratic/rays.py. It leaves the cleaned step in `ray`. Here the
  // step has no error of its own to speak of, so the tolerance covers only that of the data.
  bool StepIsRay() {
    const double error = 4 * program.precision + 64 * kDoubleError, largest = Largest(step_);
    for (int64_t j = 0; j < program.n; ++j) {
      ray[j] = std::abs(step_[j]) > error * largest ? step_[j] / largest : 0;
    }
    for (int64_t i = 0; i < program.count(); ++i) {
      const double rise = program.Value(i, ray),
                   limit = rise > 0 ? program.high[i] : program.low[i];
      if (std::isfinite(limit) && std::abs(rise) > error * program.Terms(i, ray)) return false;
    }
    double slope = 0, curvature = 0;
    program.HessianTimes(ray, terms_);
    for (int64_t j = 0; j < program.n; ++j) {
      slope += program.gradient[j] * ray[j] + 16 * error * std::abs(program.gradient[j] * ray[j]);
      curvature +=
          ray[j] * terms_[j] - program.precision * std::abs(ray[j]) * program.HessianTerms(j, ray);
    }
    return slope < 0 && curvature <= 0;
  }

  Vector terms_, step_;
};

using Out = ffi::Result<Floats>;

// Calls body(solver, member, load) for each member of the batch, and stores its answer.
template <typename Body>
ffi::Error ForMembers(ffi::ThreadPool& pool, Floats hessian, Floats rows, Out& x, Out& multipliers,
                      Body body) {
  const Batch batch(*x, 1);
  const int64_t m = Axis(rows, 2), n = Axis(rows, 1);
  return WithFloatType(rows, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), (m + n) * n * n, [&](int64_t begin, int64_t end) {
      ProximalPoint solver(m, n, std::numeric_limits<T>::epsilon());
      for (int64_t i = begin; i < end; ++i) {
        const auto of = [&](const Floats& buffer) { return batch.Of<T>(buffer, i); };
        solver.program.Load(of(hessian), Axis(hessian, 2), of(rows));
        body(solver, batch, i, of);
        std::copy(solver.method.x.begin(), solver.method.x.end(), of(*x));
        std::copy(solver.multipliers.begin(), solver.multipliers.end(), of(*multipliers));
      }
    });
  });
}

template <typename T>
void Load(const T* from, Vector& to) {
  std::copy_n(from, to.size(), to.begin());
}

ffi::Error QuadraticProgram(ffi::ThreadPool pool, Floats hessian, Floats gradient, Floats centre,
                            Floats damping, Floats rows, Floats low, Floats high, Floats size,
                            Floats start, Floats start_multipliers, Flags wanted, Out x,
                            Out multipliers, Out ray, ffi::Result<Ints> status) {
  const auto solve = [&](ProximalPoint& solver, const Batch& batch, int64_t i, auto of) {
    DenseProgram& program = solver.program;
    Load(of(gradient), program.gradient), Load(of(centre), program.centre);
    Load(of(damping), program.damping), Load(of(low), program.low), Load(of(high), program.high);
    Load(of(start), solver.method.x), Load(of(start_multipliers), solver.multipliers);
    program.size = *of(size);
    const int32_t found = *batch.Of<bool>(wanted, i) ? solver.Solve() : kStalled;
    if (found != kUnbounded) solver.ray.assign(program.n, 0);
    std::copy(solver.ray.begin(), solver.ray.end(), of(*ray));
    *batch.Of<int32_t>(*status, i) = found;
  };
  return ForMembers(pool, hessian, rows, x, multipliers, solve);
}

ffi::Error SolveOnFace(ffi::ThreadPool pool, Floats hessian, Floats rows, Floats active,
                       Floats weights, Floats dual_rhs, Floats primal_rhs, Out x, Out multipliers) {
  const auto solve = [&](ProximalPoint& solver, const Batch&, int64_t, auto of) {
    DenseProgram& program = solver.program;
    Load(of(dual_rhs), program.gradient), Load(of(primal_rhs), program.high);
    Load(of(weights), solver.weights), Load(of(active), solver.multipliers);
    for (double& entry : program.gradient) entry = -entry;
    // The first multipliers only mark the constraints, and must not round the answer's.
    for (double& mark : solver.multipliers) mark *= 1e-100;
    solver.SolveOnFace();
  };
  return ForMembers(pool, hessian, rows, x, multipliers, solve);
}

}  // namespace

JAXCARA_KERNEL(quadratic_program, QuadraticProgram,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>()
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Flags>().Ret<Floats>()
               .Ret<Floats>().Ret<Floats>().Ret<Ints>());

JAXCARA_KERNEL(solve_on_face, SolveOnFace,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>()
               .Ret<Floats>().Ret<Floats>());

}  // namespace jaxcara
