//! Common fresh offers, numbered so that a SYN cookie can remember the transcript.

use std::num::NonZeroU8;

use super::Tep;
use super::option::{KIND, OptionBytes, SynOption};

/// The order in which host A lists its TEPs. It carries no preference (RFC 8547 §4.5), so fixing
/// it lets the table hold every fresh offer of tcpcrypt alone, and the likely ones with TLS.
pub(super) const OFFER_ORDER: [Tep; 5] = [Tep::Tls, Tep::P256, Tep::P521, Tep::X448, Tep::X25519];

/// Each list makes two forms: alone, and behind [`AWARE`].
const LISTS: &[&[u8]] = &[
    // Every selection of tcpcrypt's from OFFER_ORDER.
    &[0x21, 0x22, 0x24, 0x23],
    &[0x23],
    &[0x21],
    &[0x22],
    &[0x24],
    &[0x21, 0x22],
    &[0x21, 0x24],
    &[0x21, 0x23],
    &[0x22, 0x24],
    &[0x22, 0x23],
    &[0x24, 0x23],
    &[0x21, 0x22, 0x24],
    &[0x21, 0x22, 0x23],
    &[0x21, 0x24, 0x23],
    &[0x22, 0x24, 0x23],
    // Orders that another implementation might pick: by number, or with X25519 first.
    &[0x21, 0x22, 0x23, 0x24],
    &[0x24, 0x23, 0x22, 0x21],
    &[0x23, 0x21],
    &[0x23, 0x24],
    &[0x23, 0x21, 0x22],
    &[0x23, 0x21, 0x22, 0x24],
    &[0x23, 0x21, 0x24, 0x22],
    &[0x23, 0x24, 0x21, 0x22],
    // With TLS, as many as there are numbers left for.
    &[0x20],
    &[0x20, 0x21, 0x22, 0x24, 0x23],
    &[0x20, 0x23],
    &[0x20, 0x21],
    &[0x20, 0x22],
    &[0x20, 0x24],
    &[0x20, 0x21, 0x23],
    &[0x20, 0x24, 0x23],
];

/// The global suboption with only the a bit.
const AWARE: u8 = 0x02;

const _: () = assert!(LISTS.len() * 2 < 1 << Form::BITS);

/// The number of a common fresh offer. It is never zero, which a cookie can use for plain TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form(NonZeroU8);

impl Form {
    /// The bits that a form takes.
    pub const BITS: u32 = 6;

    /// The form of a SYN's option, if it has one.
    pub fn of(offer: SynOption<'_>) -> Option<Self> {
        let SynOption::One(option @ [KIND, len, rest @ ..]) = offer else {
            return None;
        };
        if usize::from(*len) != option.len() {
            return None;
        }
        let aware = rest.first() == Some(&AWARE);
        let teps = &rest[usize::from(aware)..];
        let list = LISTS.iter().position(|list| *list == teps)?;
        Self::from_bits(1 + 2 * list as u8 + u8::from(aware))
    }

    /// The form with this number, if there is one.
    pub fn from_bits(bits: u8) -> Option<Self> {
        let known = usize::from(bits) <= 2 * LISTS.len();
        NonZeroU8::new(bits).filter(|_| known).map(Self)
    }

    /// Its number.
    pub fn bits(self) -> u8 {
        self.0.get()
    }

    /// The offer, byte for byte.
    pub(super) fn option(self) -> OptionBytes {
        let index = usize::from(self.bits() - 1);
        let mut option = OptionBytes::from_iter([KIND, 0]);
        option.extend((index % 2 == 1).then_some(AWARE));
        option.extend(LISTS[index / 2].iter().copied());
        option[1] = option.len() as u8;
        option
    }
}
