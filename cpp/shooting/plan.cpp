#include "shooting/plan.hpp"

#include <algorithm>
#include <stdexcept>

namespace dynopt::shooting {
namespace {

void require(bool condition) {
  if (!condition) throw std::invalid_argument("the parts of a shooting plan do not fit");
}

bool within(std::span<const int> values, int limit) {
  return std::ranges::all_of(values, [limit](int value) { return value >= 0 && value < limit; });
}

bool partitions(const std::vector<int>& firsts, std::size_t total) {
  return firsts.size() > 1 && firsts.front() == 0 && std::ranges::is_sorted(firsts) &&
         static_cast<std::size_t>(firsts.back()) == total;
}

}  // namespace

void Plan::check() const {
  require(!models.empty() && std::ranges::count(models, nullptr) == 0);
  const int size = description().size;
  for (const integrate::TracedModel* model : models) {
    const integrate::Description& own = model->description;
    require(own.size == size && own.parameters == description().parameters &&
            own.varying == description().varying);
  }
  require(states >= 0 && first_quadrature >= states && quadratures >= 0 &&
          first_quadrature + quadratures <= size && within(watched, size));
  const std::size_t count = stages.size();
  require(within(stages, static_cast<int>(models.size())) && partitions(first_piece, count));
  require(std::ranges::adjacent_find(first_piece) == first_piece.end());
  require(live.size() == count && spans.size() == count);
  require(first_sample.size() == count + 1 && partitions(first_sample, shares.size()));
  require(first_seed.size() == count + 1 && partitions(first_seed, seed_values.size()));
  require(seed_inputs.size() == seed_values.size() && within(seed_inputs, inputs()));
  require(seed_directions.size() == seed_values.size());
  require(input_sizes.size() == count * inputs() && std::ssize(input_centres) == inputs());
  for (int s = 0; s < segments(); ++s) {
    for (int k = first_piece[s]; k < first_piece[s + 1]; ++k) {
      require(live[k] >= (k > first_piece[s] ? live[k - 1] : 0));
      const std::span<const int> all = seed_directions;
      require(within(all.subspan(first_seed[k], first_seed[k + 1] - first_seed[k]), live[k]));
    }
  }
}

}  // namespace dynopt::shooting
