// The best row for a direction with few large entries. primitives/screening.py gives the idea.
#include <cmath>
#include <cstring>

#include "search.h"

namespace jaxcara {
namespace {

using Words = ffi::Buffer<ffi::U32>;

// A panel is 128 rows in bfloat16, stored by columns. Word k of a column holds rows k and k + 64.
constexpr int kWords = 64, kPanel = 2 * kWords;
constexpr int kStripe = 8 * kPanel;  // rows whose rough products are kept at a time
constexpr int kAhead = 4;            // columns that are fetched before they are needed

// A direction's large entries, over the largest. Times a row's length, `slack` bounds what the
// other entries and the rounding to bfloat16 can add to a product.
struct Heavy {
  std::vector<int32_t> columns = std::vector<int32_t>(kAhead);  // padded for fetching ahead
  std::vector<float> values{0};                                 // ended by a zero
  double unit = 0, slack = 0;
};

// Leaves `heavy` empty if the direction is zero or not finite.
template <typename T>
JAXCARA_VECTORISED void FindHeavy(const T* direction, int64_t width, Heavy& heavy) {
  T top = 0, whole = 0, rest = 0;
#pragma omp simd reduction(max : top)
  for (int64_t j = 0; j < width; ++j) {
    top = std::abs(direction[j]) > top ? std::abs(direction[j]) : top;
  }
  std::vector<float> values(width + 1);
#pragma omp simd reduction(+ : whole)
  for (int64_t j = 0; j < width; ++j) {
    values[j] = direction[j] / top;
    whole += values[j] * values[j];
  }
  if (!(whole > 0)) return;
  // Products with rows of length one spread over about |direction| / sqrt(width). Dropping the
  // entries below this adds a slack of the same order.
  const float small = 2 * std::sqrt(whole) / width;
#pragma omp simd reduction(+ : rest)
  for (int64_t j = 0; j < width; ++j) {
    rest += std::abs(values[j]) < small ? values[j] * values[j] : 0;
  }
  std::vector<int32_t> columns(width + kAhead);
  int64_t count = 0;
  for (int64_t j = 0; j < width; ++j) {  // no branch, as the test is hard to predict
    const float value = values[j];
    columns[count] = j, values[count] = value;
    count += std::abs(value) >= small;
  }
  values[count] = 0;
  const double rounding = std::sqrt(whole) / 200;  // bfloat16 is right to one part in 256
  heavy = {std::move(columns), std::move(values), top, std::sqrt(rest) + rounding};
}

JAXCARA_INLINE float AsFloat(uint32_t bits) {
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// The products of a panel's rows with the large entries.
JAXCARA_VECTORISED void RoughProducts(const uint32_t* panel, const Heavy& heavy, float* products) {
  float high[kWords] = {}, low[kWords] = {};
  // Given a count, GCC would fuse pairs of rounds into a loop that it then fails to vectorise.
  for (int64_t i = 0; heavy.values[i] != 0; ++i) {
    const uint32_t* words = panel + int64_t(heavy.columns[i]) * kWords;
    const uint32_t* later = panel + int64_t(heavy.columns[i + kAhead]) * kWords;
    for (int k = 0; k < kWords; k += 16) JAXCARA_PREFETCH(later + k);
    const float value = heavy.values[i];
#pragma omp simd
    for (int k = 0; k < kWords; ++k) {
      high[k] += value * AsFloat(words[k] & 0xffff0000);
      low[k] += value * AsFloat(words[k] << 16);
    }
  }
  std::copy(low, low + kWords, std::copy(high, high + kWords, products));
}

// Rows with their lengths, and the rough products that one direction has with them.
template <typename T>
struct Stripe {
  const T *rows, *lengths;
  int64_t first, size, width;
  float* rough;
};

// Takes the exact product with each row that its rough one does not rule out.
template <typename T>
JAXCARA_VECTORISED void Examine(const Stripe<T>& stripe, const T* direction, const Heavy& heavy,
                                Best<T>& best) {
  const float slack = heavy.slack;
  float *bounds = stripe.rough, least = std::numeric_limits<float>::infinity();
#pragma omp simd reduction(min : least)
  for (int64_t i = 0; i < stripe.size; ++i) {
    bounds[i] -= slack * float(stripe.lengths[i]);
    least = bounds[i] < least ? bounds[i] : least;
  }
  // OpenMP may start a minimum from the greatest finite number, as clang does, and not from inf.
  if (least == std::numeric_limits<float>::max()) least = std::numeric_limits<float>::infinity();
  // The row of least bound goes first, since it leaves the others little to hope for.
  for (const bool likeliest : {true, false}) {
    float limit = likeliest ? least : best.product / heavy.unit;
    for (int64_t i = 0; i < stripe.size; ++i) {
      if (!(bounds[i] <= limit)) continue;
      const T* row = stripe.rows + i * stripe.width;
      T product = 0;
#pragma omp simd reduction(+ : product)
      for (int64_t j = 0; j < stripe.width; ++j) product += row[j] * direction[j];
      best.Offer(product, stripe.first + i);
      bounds[i] = std::numeric_limits<float>::infinity();
      limit = std::min<double>(limit, best.product / heavy.unit);
    }
  }
}

ffi::Error ScreenedBestRow(ffi::ThreadPool pool, Floats matrix, Words panels, Floats lengths,
                           Floats directions, ffi::Result<Ints> out) {
  const Batch batch(*out, 0);
  const int64_t members = batch.size(), n = Axis(matrix, 2), width = Axis(matrix, 1);
  const int64_t count = (n + kPanel - 1) / kPanel;
  if (Axis(panels, 3) != count || Axis(panels, 1) != kWords) {
    return ffi::Error::InvalidArgument("the panels are not those of this matrix");
  }
  if (members == 0) return ffi::Error::Success();
  const int64_t group = int64_t(matrix.element_count()) == n * width ? 16 : 1;
  const int64_t groups = (members + group - 1) / group;
  const int64_t blocks = std::clamp<int64_t>(pool.num_threads() / groups, 1, count);
  const Tasks tasks{members, group, blocks, std::min(group, members) * (n / blocks) * width / 3};
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    const auto search = [&](int64_t block, int64_t m, int64_t size, Best<T>* best) {
      std::vector<Heavy> heavy(size);
      for (int64_t k = 0; k < size; ++k) FindHeavy(batch.Of<T>(directions, m + k), width, heavy[k]);
      std::vector<float> rough(size * kStripe);
      const uint32_t* words = batch.Of<uint32_t>(panels, m);
      const int64_t end = std::min(count * (block + 1) / blocks * kPanel, n);
      for (int64_t first = count * block / blocks * kPanel; first < end; first += kStripe) {
        Stripe<T> stripe{batch.Of<T>(matrix, m) + first * width, batch.Of<T>(lengths, m) + first,
                         first, std::min<int64_t>(kStripe, end - first), width, nullptr};
        // The members take turns on a panel, which stays in the cache meanwhile.
        for (int64_t i = 0; i < stripe.size; i += kPanel) {
          const uint32_t* panel = words + (first + i) / 2 * width;
          for (int64_t k = 0; k < size; ++k) {
            RoughProducts(panel, heavy[k], &rough[k * kStripe + i]);
          }
        }
        for (int64_t k = 0; k < size; ++k) {
          stripe.rough = &rough[k * kStripe];
          if (heavy[k].unit > 0) Examine(stripe, batch.Of<T>(directions, m + k), heavy[k], best[k]);
        }
      }
    };
    return SearchInTasks<T>(pool, tasks, out->typed_data(), search);
  });
}

}  // namespace

JAXCARA_KERNEL(screened_best_row, ScreenedBestRow,
               .Arg<Floats>().Arg<Words>().Arg<Floats>().Arg<Floats>().Ret<Ints>());

}  // namespace jaxcara
