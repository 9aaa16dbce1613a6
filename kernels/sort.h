// A stable radix sort of floats, in linear time whatever their order.
#pragma once

#include <cstring>
#include <type_traits>

#include "batch.h"

namespace jaxcara {

// Scratch memory that a thread keeps between calls, because fresh pages cost more than sorting.
// `Owner` tells apart buffers that are in use at the same time.
template <typename T, typename Owner>
class Scratch {
 public:
  explicit Scratch(int64_t size) {
    if (int64_t(Kept().size()) < size) Kept().resize(size);
    data = Kept().data();
  }
  ~Scratch() {
    if (Kept().size() * sizeof(T) > (size_t{64} << 20)) std::vector<T>().swap(Kept());
  }
  T* data;

 private:
  static std::vector<T>& Kept() {
    thread_local std::vector<T> kept;
    return kept;
  }
};

template <typename T>
class Sorter {
  using Key = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  static constexpr int kKeyBits = 8 * sizeof(Key);
  static constexpr Key kSign = Key{1} << (kKeyBits - 1);

 public:
  struct Item {
    Key key;
    int32_t index;

    T value() const {
      const Key bits = key ^ (((key >> (kKeyBits - 1)) - 1) | kSign);
      T result;
      std::memcpy(&result, &bits, sizeof result);
      return result;
    }
  };

  explicit Sorter(int32_t n) : n_(n), items_(2 * int64_t{n}) {}

  // Sorts sign * values in ascending order, with NaNs last and ties by index.
  const Item* Sort(const T* values, T sign) {
    Item* items = items_.data;
    for (int32_t i = 0; i < n_; ++i) items[i] = {ToKey(sign * values[i]), i};
    if (n_ <= 1 << 16) return SortInCache(items, items + n_, n_);
    // Split by the leading bits first, so that the other passes work on parts that fit in cache.
    Item* sorted = Radix<11, 11>(items, items + n_, n_);
    Item* spare = sorted == items ? items + n_ : items;
    for (Item* part = sorted; part < sorted + n_;) {
      const Key last = part->key | ~Key{0} >> 11;
      Item* end = std::partition_point(part, sorted + n_, [&](Item x) { return x.key <= last; });
      if (SortInCache(part, spare, end - part) != part) std::copy_n(spare, end - part, part);
      part = end;
    }
    return sorted;
  }

 private:
  // Returns whichever of the two buffers holds the result.
  static Item* SortInCache(Item* items, Item* spare, int32_t n) {
    if (n > 2048) return Radix<11, kKeyBits>(items, spare, n);
    // The leading bits nearly sort a short array, and insertion usually finishes it cheaply.
    Item* sorted = n > 32 ? Radix<8, sizeof(T) == 4 ? 24 : 32>(items, spare, n) : items;
    if (Insert(sorted, n, n > 32 ? n : n * n)) return sorted;
    return Radix<8, kKeyBits>(sorted, sorted == items ? spare : items, n);
  }

  // An unsigned integer that orders as the float does.
  static Key ToKey(T value) {
    value += T{0};  // -0 becomes +0
    Key bits;
    std::memcpy(&bits, &value, sizeof bits);
    return value != value ? ~Key{0} : bits ^ (-(bits >> (kKeyBits - 1)) | kSign);
  }

  // Insertion sort, which gives up after `budget` moves.
  static bool Insert(Item* items, int32_t n, int64_t budget) {
    for (int32_t i = 1; i < n && budget >= 0; ++i) {
      if (items[i - 1].key <= items[i].key) continue;
      const Item item = items[i];
      int32_t j = i;
      for (; j > 0 && item.key < items[j - 1].key; --j, --budget) items[j] = items[j - 1];
      items[j] = item;
    }
    return budget >= 0;
  }

  // Sorts by the leading kUsed bits, kBits at a time.
  template <int kBits, int kUsed>
  static Item* Radix(Item* from, Item* to, int32_t n) {
    constexpr int kPasses = (kUsed + kBits - 1) / kBits, kMask = (1 << kBits) - 1;
    constexpr int kLow = kKeyBits - kUsed;
    uint32_t counts[kPasses][kMask + 1] = {};
    for (int32_t i = 0; i < n; ++i) {
      const Key key = from[i].key >> kLow;
      for (int pass = 0; pass < kPasses; ++pass) ++counts[pass][key >> pass * kBits & kMask];
    }
    for (int pass = 0; pass < kPasses; ++pass) {
      uint32_t* next = counts[pass];
      const int shift = kLow + pass * kBits;
      if (next[from[0].key >> shift & kMask] == uint32_t(n)) continue;  // all digits are equal
      for (uint32_t digit = 0, start = 0; digit <= kMask; ++digit) {
        start += std::exchange(next[digit], start);
      }
      for (int32_t i = 0; i < n; ++i) {
        const Item item = from[i];
        to[next[item.key >> shift & kMask]++] = item;
      }
      std::swap(from, to);
    }
    return from;
  }

  int32_t n_;
  Scratch<Item, Sorter> items_;
};

}  // namespace jaxcara
