//! Tells locks and their users apart, by the names of the types that a runner reports.
//!
//! The compiler does not promise what such a name looks like. One that is not recognised only makes a
//! label less telling, and its lock counts as one that all threads share.

/// Which threads need a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Users {
    All,
    /// Those that use one of a fixed number of such locks, as in a `ShardedLock`.
    Part,
    /// Those of one shard. A heap makes more shards as its threads meet.
    Shard,
    /// One thread, and whoever finishes its frees while it sleeps.
    Thread,
}

impl Users {
    pub fn name(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::Part => "a part",
            Self::Shard => "a shard",
            Self::Thread => "a thread",
        }
    }
}

/// Locks that do the same job.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind {
    pub users: Users,
    pub name: String,
}

/// A piece of the path of the guarded type, and the lock that guards such a type.
const KNOWN: [(&str, &str, Users); 14] = [
    ("::Janitor", "janitor", Users::All),
    ("::pool::", "pool", Users::All),
    ("rangeforge_pagemap::", "pagemap", Users::All),
    ("::Ledger", "PalRange", Users::All),
    ("::warm_blocks::", "WarmBlocks", Users::All),
    ("::FreeLists", "ChunkCache", Users::All),
    ("::roster::", "list of heaps", Users::All),
    ("::boundary_tags::", "BoundaryTags", Users::All),
    ("::sparse_slots::", "SparseSlots", Users::All),
    ("::owned::", "census", Users::Part),
    ("::Bins", "bins", Users::Shard),
    ("::Supply", "supply", Users::Shard),
    ("::Sweeper", "sweeper", Users::Shard),
    ("::batch::", "batch", Users::Thread),
];

impl Kind {
    /// The kind of a lock that guards a `value`, which an `action` uses.
    pub fn of(value: &str, action: &str) -> Self {
        // A chain is a `Link` whose last parameter is its last range.
        if let Some(links) = value.strip_suffix('>').filter(|_| outline(value).ends_with("::Link"))
        {
            let parameters = outline(links.split_once('<').map_or(links, |(_, inside)| inside));
            let range = last_word(&parameters);
            return match action.contains("::sharded_lock::") {
                true => Self { users: Users::Part, name: format!("ShardedLock after {range}") },
                false => Self { users: Users::All, name: format!("GlobalLock after {range}") },
            };
        }
        // A lock around `()`, a flag or a tuple is known by the code that takes it.
        let has_own_type = value.starts_with("rangeforge");
        let path = outline(if has_own_type { value } else { action.trim_start_matches('<') });
        match KNOWN.iter().find(|(piece, ..)| path.contains(piece)) {
            Some(&(_, name, users)) => Self { users, name: name.into() },
            None => {
                let module = path.split("::").nth(1).unwrap_or(&path);
                let name = if has_own_type { last_word(&path) } else { module };
                Self { users: Users::All, name: name.into() }
            }
        }
    }
}

/// The function that holds a lock. Where a helper takes the lock for a closure, it is that closure's.
pub fn holder(action: &str) -> String {
    let owner = action.split("::{{closure}}").next().unwrap_or(action);
    let mut depth = 0;
    let without_parameters = owner.trim_end_matches(|letter| {
        depth += i32::from(letter == '>') - i32::from(letter == '<');
        depth > 0 || letter == '<'
    });
    last_word(without_parameters).into()
}

/// A type's name without its parameters.
fn outline(name: &str) -> String {
    let mut depth = 0;
    let is_outside = |&letter: &char| {
        depth += i32::from(letter == '<') - i32::from(letter == '>');
        depth <= 0 && letter != '>'
    };
    name.chars().filter(is_outside).collect()
}

fn last_word(path: &str) -> &str {
    path.rsplit("::").next().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(value: &str, action: &str) -> (String, Users) {
        let Kind { name, users } = Kind::of(value, action);
        (name, users)
    }

    #[test]
    fn a_chains_lock_is_named_after_the_range_before_it() {
        let chain = "rangeforge_ranges::Link<rangeforge_ranges::Link<a::B, a::C<4>>, a::Decay<9>>";
        assert_eq!(kind(chain, "a::run"), ("GlobalLock after Decay".into(), Users::All));
        let sharded = kind(chain, "a::run<a::sharded_lock::Parts<a::B>::alloc::{{closure}}>");
        assert_eq!(sharded, ("ShardedLock after Decay".into(), Users::Part));
    }

    #[test]
    fn parameters_do_not_decide_a_name() {
        let supply = "rangeforge_frontend::shard::Supply<rangeforge_ranges::warm_blocks::Shelf>";
        assert_eq!(kind(supply, "a::b"), ("supply".into(), Users::Shard));
    }

    #[test]
    fn a_lock_around_nothing_is_known_by_its_user() {
        let action = "rangeforge_frontend::sharded::batch::Batch::take<a::pool::B>::{{closure}}";
        assert_eq!(kind("()", action), ("batch".into(), Users::Thread));
    }

    #[test]
    fn an_unknown_lock_counts_as_shared_by_all() {
        assert_eq!(kind("rangeforge_x::y::Novel<a::B>", "a::b"), ("Novel".into(), Users::All));
    }

    #[test]
    fn the_holder_is_the_function_with_the_first_closure() {
        assert_eq!(holder("a::Engine<a::B<1>>::tick::{{closure}}"), "tick");
        assert_eq!(
            holder("a::L<a::C>::run<a::E, a::L<a::C>::alloc<a::E>::{{closure}}>::{{closure}}"),
            "alloc"
        );
    }
}
