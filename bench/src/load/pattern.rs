//! The bytes that are sent, which depend on their place so that a receiver can check them.

/// A prime, so that no run of whole segments or writes is a multiple of it.
const PERIOD: usize = 4093;

/// An endless stream of bytes that repeats every [`PERIOD`].
pub struct Pattern(Box<[u8]>);

impl Pattern {
    /// A pattern from which up to `longest` bytes can be taken at once.
    pub fn new(longest: usize) -> Self {
        let byte = |place: usize| (((place % PERIOD + 1).pow(2) * 40_503) >> 11) as u8;
        Self((0..PERIOD + longest.max(8)).map(byte).collect())
    }

    /// `len` bytes of the stream, from `offset` on.
    #[inline]
    pub fn at(&self, offset: u64, len: usize) -> &[u8] {
        &self.0[(offset % PERIOD as u64) as usize..][..len]
    }

    /// Whether both ends of `run` are what belongs at `offset`. That finds bytes lost, repeated or
    /// out of order, at a cost that does not grow with the run.
    #[inline]
    pub fn ends_match(&self, offset: u64, run: &[u8]) -> bool {
        match (run.first_chunk::<8>(), run.last_chunk::<8>()) {
            (Some(first), Some(last)) => {
                first == self.at(offset, 8) && last == self.at(offset + run.len() as u64 - 8, 8)
            }
            _ => run == self.at(offset, run.len()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_matches_only_in_its_own_place() {
        let pattern = Pattern::new(1428);
        let run = pattern.at(4000, 1428);
        let places = (0..2 * PERIOD as u64).filter(|&offset| pattern.ends_match(offset, run));
        assert_eq!(places.collect::<Vec<_>>(), [4000, 4000 + PERIOD as u64]);
        assert!(pattern.ends_match(4001, &run[1..4]));
        assert!(!pattern.ends_match(4000, &[&run[..700], &run[701..]].concat()));
    }
}
