//! Host A of tcpcrypt, written out from RFC 8548 so that a test can send what our own never would.
//!
//! It writes to a plain socket of [`THIRD`], whose segments gain the ENO option on the way.

use enoline_crypto::{Aead, Extract, Group, KeyPair, Prf, Secret};

use crate::lab::*;

const OFFER: [u8; 3] = [69, 3, 0x23];
const ANSWER: [u8; 4] = [69, 4, 0x01, 0x23];
const N_A: [u8; 32] = [0xa5; 32];
const INIT2_LEN: usize = 74;
/// The flag of the last frame.
pub const FINP: u8 = 1;

pub struct Peer {
    pub end: End,
    master: Secret<32>,
    offset: u64,
}

/// Negotiates X25519, and sends nothing yet.
pub fn negotiate(lab: &mut Lab, options: Options) -> End {
    lab.net.add_middlebox(rewrite(|segment| {
        if segment.from == THIRD {
            let option: &[u8] = if is_syn(segment) { &OFFER } else { &EMPTY_ENO };
            set_option(segment, option);
        }
    }));
    let end = lab.dial(THIRD, &options.encryption(Mode::Off));
    lab.settle();
    end
}

/// An Init1 of `len` bytes, 75 or more, that offers AES-128-GCM.
pub fn init1(public: &[u8], len: usize) -> Vec<u8> {
    let (magic, ciphers) = ([0x15, 0x10, 0x1a, 0x0e], [1, 0x00, 0x01]);
    let length = (len as u32).to_be_bytes();
    let mut message = [&magic[..], &length, &ciphers, &N_A, public].concat();
    message.resize(len, 0xee);
    message
}

pub fn key() -> KeyPair {
    KeyPair::from_private(Group::X25519, &[7; 32]).unwrap()
}

impl Peer {
    /// Completes an exchange, and gives the server's end too.
    pub fn connect(lab: &mut Lab, options: Options, init_len: usize) -> (Self, End) {
        let (end, key) = (negotiate(lab, options), key());
        let init1 = init1(key.public(), init_len);
        let init2 = lab.pump(end, &init1, end, INIT2_LEN);
        assert_eq!(init2[..10], [0x09, 0x71, 0x05, 0xe0, 0, 0, 0, 74, 0, 1]);
        let shared = key.agree(&init2[42..]).unwrap();
        let mut extract = Extract::new(&N_A);
        extract.update(&[&OFFER[..], &ANSWER, &init1, &init2, shared.expose()].concat());
        let secret = Prf::new(&extract.finish());

        lab.settle();
        let server = lab.accept().unwrap();
        let id = lab.session(server).unwrap().id;
        assert_eq!(id.as_bytes()[0], 0x23);
        assert_eq!(&id.as_bytes()[1..], secret.derive::<32>(&[&[2]]).expose());
        let peer = Self {
            end,
            master: secret.derive(&[&[3]]),
            offset: init_len as u64,
        };
        (peer, server)
    }

    /// The stream's next frame.
    pub fn frame(&mut self, rekey: bool, flags: u8, data: &[u8]) -> Vec<u8> {
        if rekey {
            self.master = Prf::new(&self.master).derive(&[&[3]]);
        }
        let traffic = Prf::new(&self.master).derive::<28>(&[&[4]]);
        let (key, mask) = traffic.expose().split_at(16);
        let id = u128::from(self.offset).to_be_bytes();
        let nonce = std::array::from_fn(|at| mask[at] ^ id[4 + at]);
        let [high, low] = u16::try_from(1 + data.len() + 16).unwrap().to_be_bytes();
        let header = [u8::from(rekey), high, low];
        let mut text = [&[flags], data].concat();
        let tag = Aead::portable(Cipher::Aes128Gcm, key).seal(&nonce, &header, &mut text);
        self.offset += (data.len() + OVERHEAD) as u64;
        [&header[..], &text, &tag].concat()
    }
}
