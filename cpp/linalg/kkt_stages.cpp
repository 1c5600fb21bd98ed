#include "linalg/kkt_stages.hpp"

#include <algorithm>
#include <map>

namespace dynopt::kkt {
namespace {

constexpr int kNone = -1;
constexpr int kSpareFront = 150;  // beyond a few times the state, sparsity pays more than stages

enum class Role : std::uint8_t { kDependent, kDefining, kFolded, kOuter };

class Analysis {
 public:
  Analysis(const NlpStructure& nlp, std::span<const std::uint8_t> foldable)
      : nlp_(nlp), size_(nlp.variables + nlp.constraints), jacobians_(length(nlp.jacobian_rows)) {
    read_labels(foldable);
  }

  std::optional<StageLayout> run() {
    place_border();
    if (!assign_entries()) return std::nullopt;
    number_unknowns();
    local_.assign(size_, kNone);
    for (int stage = 0; stage < stages_; ++stage) describe(stage);
    if (!plan_fronts()) return std::nullopt;
    return std::move(layout_);
  }

 private:
  template <class Visit>
  void for_each_entry(Run run, const Visit& visit) const {
    const bool hessian = run.first >= jacobians_;
    const int first = hessian ? run.first - jacobians_ : run.first;
    const int* rows = (hessian ? nlp_.hessian_rows : nlp_.jacobian_rows).data() + first;
    const int* columns = (hessian ? nlp_.hessian_columns : nlp_.jacobian_columns).data() + first;
    const int shift = hessian ? 0 : nlp_.variables;
    for (int k = 0; k < run.count; ++k) visit(rows[k] + shift, columns[k], run.first + k);
  }

  template <class Visit>
  void for_each_entry(const Visit& visit) const {
    for_each_entry({0, jacobians_}, visit);
    for_each_entry({jacobians_, length(nlp_.hessian_rows)}, visit);
  }

  void read_labels(std::span<const std::uint8_t> foldable) {
    home_.reserve(size_);
    home_.assign(nlp_.variable_stage.begin(), nlp_.variable_stage.end());
    home_.insert(home_.end(), nlp_.constraint_stage.begin(), nlp_.constraint_stage.end());
    for (int& home : home_) {
      if (home < 0 || home > size_) home = kBorder;
      stages_ = std::max(stages_, home + 1);
    }
    role_.assign(size_, Role::kOuter);
    std::vector<int> surplus(stages_);
    for (int i = 0; i < size_; ++i) {
      const int row = i - nlp_.variables;
      if (home_[i] == kBorder) continue;
      if (row < 0 ? nlp_.dependent[i] : nlp_.defining[row]) {
        role_[i] = row < 0 ? Role::kDependent : Role::kDefining;
        surplus[home_[i]] += row < 0 ? 1 : -1;
      } else if (row >= 0 && foldable[row]) {
        role_[i] = Role::kFolded;
      }
    }
    for (int i = 0; i < size_; ++i) {
      if (role_[i] <= Role::kDefining && surplus[home_[i]] != 0) role_[i] = Role::kOuter;
    }
  }

  // A border unknown moves to the first stage that it touches.
  void place_border() {
    if (std::ranges::find(home_, kBorder) == home_.end()) return;
    std::vector<int> first(size_, stages_);
    for_each_entry([&](int i, int j, int) {
      if ((home_[i] == kBorder) == (home_[j] == kBorder)) return;
      if (home_[j] == kBorder) std::swap(i, j);
      if (home_[j] < first[i]) first[i] = home_[j];
    });
    for (int i = 0; i < size_; ++i) {
      if (home_[i] == kBorder) home_[i] = first[i] % stages_;
    }
  }

  // An entry belongs to the later of its two unknowns' stages.
  bool assign_entries() {
    used_later_.assign(size_, 0);
    std::vector<std::pair<int, Run>> runs;
    int current = kNone;
    for_each_entry([&](int i, int j, int k) {
      const int stage = std::max(home_[i], home_[j]);
      if (home_[i] != home_[j]) used_later_[home_[i] < stage ? i : j] = 1;
      if (stage != current || k == jacobians_) runs.push_back({current = stage, {k, 0}});
    });
    int end = jacobians_ + length(nlp_.hessian_rows);
    for (int r = length(runs) - 1; r >= 0; --r) {
      runs[r].second.count = end - runs[r].second.first;
      end = runs[r].second.first;
    }
    layout_.runs = Buckets<Run>(stages_, [&](const auto& put) {
      for (const auto& [stage, run] : runs) put(stage, run);
    });
    for (int i = nlp_.variables; i < size_; ++i) {
      if (!used_later_[i]) continue;
      if (role_[i] == Role::kDefining) return false;
      role_[i] = Role::kOuter;
    }
    return true;
  }

  void number_unknowns() {
    layout_.inner = Buckets<int>(stages_, [&](const auto& put) {
      for (int i = 0; i < size_; ++i) {
        if (role_[i] <= Role::kDefining) put(home_[i], i);
      }
      for (int i = nlp_.variables; i < size_; ++i) {
        if (role_[i] == Role::kFolded) put(home_[i], i);
      }
    });
    link_.resize(size_);
    for (int i = 0; i < size_; ++i) {
      if (role_[i] != Role::kOuter && !used_later_[i]) continue;
      link_[i] = length(layout_.link_unknown);
      layout_.link_unknown.push_back(i);
      layout_.link_exported.push_back(role_[i] != Role::kOuter);
      layout_.variable_links += i < nlp_.variables;
    }
    first_user_.assign(layout_.link_unknown.size(), kNone);
  }

  // Most stages repeat the triplets of the one before, and then nothing is sorted or stored.
  void describe(int stage) {
    const std::span<const int> inner = layout_.inner[stage];
    sketch_.dependents = sketch_.folded = 0;
    sketch_.exported.clear();
    int next = 0;
    for (const int i : inner) {
      sketch_.dependents += role_[i] == Role::kDependent;
      sketch_.folded += role_[i] == Role::kFolded;
      if (used_later_[i]) {
        sketch_.exported.push_back(next);
        layout_.exports.push(link_[i]);
      }
      local_[i] = next++;
    }
    layout_.exports.close();
    const auto local = [&](int i) {
      if (local_[i] == kNone) {
        local_[i] = next++;
        layout_.interface.push(link_[i]);
      }
      return local_[i];
    };
    int count = 0;
    for (const Run run : layout_.runs[stage]) count += run.count;
    bool repeats = stage > 0 && count == length(triplets_);
    triplets_.resize(count);
    auto* triplet = triplets_.data();
    for (const Run run : layout_.runs[stage]) {
      for_each_entry(run, [&](int i, int j, int) {
        const std::pair entry{local(i), local(j)};
        repeats &= std::exchange(*triplet++, entry) == entry;
      });
    }
    layout_.interface.close();
    sketch_.interface = next - length(inner);
    for (const int i : inner) local_[i] = kNone;
    for (const int link : layout_.interface[stage]) {
      local_[layout_.link_unknown[link]] = kNone;
      if (first_user_[link] == kNone) first_user_[link] = stage;
    }
    if (repeats && sketch_ == last_sketch_) {
      layout_.stages.push_back(layout_.stages.back());
    } else {
      classify();
      last_sketch_ = sketch_;
    }
  }

  void classify() {
    StagePattern pattern = sketch_;
    const int size = pattern.inner() + pattern.interface;
    const Buckets<int> by_row(size, [&](const auto& put) {
      for (int k = 0; k < length(triplets_); ++k) {
        put(std::max(triplets_[k].first, triplets_[k].second), k);
      }
    });
    const auto column = [&](int k) { return std::min(triplets_[k].first, triplets_[k].second); };
    std::vector<int> seen(size, kNone), slot_of(size), columns, slots(triplets_.size());
    for (int i = 0; i < size; ++i) {
      columns.clear();
      for (const int k : by_row[i]) {
        if (std::exchange(seen[column(k)], i) != i) columns.push_back(column(k));
      }
      std::ranges::sort(columns);
      const bool in_block = i >= pattern.dependents && i < 2 * pattern.dependents;
      auto& entries = in_block ? pattern.block : pattern.couplings;
      for (const int j : columns) {
        slot_of[j] = in_block ? ~length(entries) : length(entries);
        entries.emplace_back(in_block ? i - pattern.dependents : i, j);
      }
      for (const int k : by_row[i]) slots[k] = slot_of[column(k)];
    }
    for (const int slot : slots) {
      layout_.slots.push(slot < 0 ? length(pattern.couplings) + ~slot : slot);
    }
    layout_.slots.close();
    const auto [place, is_new] = known_.try_emplace(pattern, length(layout_.patterns));
    if (is_new) layout_.patterns.push_back(std::move(pattern));
    layout_.stages.push_back({place->second, layout_.slots.size() - 1, 0, 0});
  }

  // A link is in every front from its last user to its first, where it is eliminated. An exported
  // variable stays until its own stage replaces it.
  bool plan_fronts() {
    int limit = 0;
    for (const StagePattern& pattern : layout_.patterns) {
      limit = std::max(limit, kSpareFront + 4 * length(pattern.exported));
    }
    std::vector<int> live;
    std::vector<std::uint8_t> entered(first_user_.size());
    int rows_seen = 0;
    const auto enter = [&](int link) {
      if (std::exchange(entered[link], 1)) return;
      live.push_back(link);
      rows_seen += link >= layout_.variable_links;
    };
    for (int stage = stages_ - 1; stage >= 0; --stage) {
      std::ranges::for_each(layout_.interface[stage], enter);
      for (int link = 0; stage == 0 && link < length(entered); ++link) {
        if (first_user_[link] != kNone) continue;
        first_user_[link] = 0;
        enter(link);
      }
      if (length(live) > limit) return false;
      const auto replaced_next = [&](int link) {
        return layout_.link_exported[link] && home_[layout_.link_unknown[link]] == stage - 1;
      };
      const auto ends = [&](int link) {
        return !layout_.link_exported[link] && first_user_[link] == stage;
      };
      const auto push = [&](int link) { layout_.fronts.push(link); };
      const int start = length(layout_.fronts.items());
      if (stage > 0) std::ranges::for_each(layout_.exports[stage - 1], push);
      std::erase_if(live, replaced_next);
      for (const int link : live) {
        if (!ends(link)) push(link);
      }
      layout_.stages[stage].keep = length(layout_.fronts.items()) - start;
      layout_.stages[stage].rows_seen = rows_seen;
      // Variables go last, to be eliminated first: they give the rows their pivots.
      for (const bool variables : {false, true}) {
        for (const int link : live) {
          if (ends(link) && (link < layout_.variable_links) == variables) push(link);
        }
      }
      layout_.fronts.close();
      std::erase_if(live, ends);
    }
    return true;
  }

  const NlpStructure& nlp_;
  int size_, jacobians_, stages_ = 1;
  std::vector<int> home_, link_, local_, first_user_;
  std::vector<Role> role_;
  std::vector<std::uint8_t> used_later_;
  StagePattern sketch_, last_sketch_;  // without their entries
  std::vector<std::pair<int, int>> triplets_;
  std::map<StagePattern, int> known_;
  StageLayout layout_;
};

}  // namespace

std::optional<StageLayout> lay_out_stages(const NlpStructure& structure,
                                          std::span<const std::uint8_t> foldable) {
  return Analysis(structure, foldable).run();
}

}  // namespace dynopt::kkt
