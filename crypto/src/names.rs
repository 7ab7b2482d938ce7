//! Algorithms by the names that people type.

/// Text that names no algorithm or mode. It displays with the names that would do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown {kind} {given:?}; use {known}")]
pub struct UnknownName {
    kind: &'static str,
    given: String,
    known: String,
}

impl UnknownName {
    /// `given` is no `kind`'s name. `known` follows "use" in the message.
    #[doc(hidden)]
    pub fn new(kind: &'static str, given: &str, known: &str) -> Self {
        let (given, known) = (given.to_owned(), known.to_owned());
        Self { kind, given, known }
    }
}

/// Finds `given` among `all`, ignoring case, hyphens and underscores.
pub(crate) fn parse<T: Copy>(
    kind: &'static str,
    given: &str,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Result<T, UnknownName> {
    let fold = |text: &str| text.replace(['-', '_'], "").to_ascii_lowercase();
    let found = all.iter().find(|&&item| fold(name(item)) == fold(given));
    found.copied().ok_or_else(|| {
        let known: Vec<_> = all.iter().map(|&item| name(item)).collect();
        UnknownName::new(kind, given, &format!("one of {}", known.join(", ")))
    })
}

#[cfg(test)]
mod tests {
    use crate::{Cipher, Group};

    #[test]
    fn names_parse_back_in_any_spelling() {
        for cipher in Cipher::ALL {
            assert_eq!(cipher.to_string().parse(), Ok(cipher));
        }
        for group in Group::ALL {
            assert_eq!(group.to_string().parse(), Ok(group));
        }
        assert_eq!("aes_256_gcm".parse(), Ok(Cipher::Aes256Gcm));
        assert_eq!("p521".parse(), Ok(Group::P521));
    }

    #[test]
    fn an_unknown_name_is_quoted_with_the_choices() {
        assert_eq!(
            "rsa\n".parse::<Group>().unwrap_err().to_string(),
            r#"unknown key agreement "rsa\n"; use one of P-256, P-521, X25519, X448"#
        );
    }
}
