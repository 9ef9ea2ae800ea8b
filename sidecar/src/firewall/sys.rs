//! Provides the parts of libnftnl that the `nftnl` crate does not wrap.
#![allow(unsafe_code, reason = "nftnl has no sets with timeouts or intervals, no log and no reject")]

use std::cell::RefCell;
use std::ffi::{CStr, c_void};
use std::ptr::NonNull;

use nftnl::nftnl_sys as sys;
use nftnl::{MsgType, NlMsg, ProtoFamily};
use nix::libc;

/// An attribute's number in libnftnl, and its value.
pub type Attribute = (u32, Vec<u8>);

/// libnftnl writes messages into a buffer without checking its size. This limit on values guarantees that they fit.
const MAX_VALUE: usize = 256;

fn allocated<T>(pointer: *mut T) -> NonNull<T> {
    NonNull::new(pointer).unwrap_or_else(|| std::process::abort())
}

/// Calls a libnftnl setter with the number, pointer and length of each attribute.
fn each(attributes: &[Attribute], mut set: impl FnMut(u16, *const c_void, u32)) {
    for (kind, value) in attributes {
        assert!(value.len() <= MAX_VALUE, "an nftables attribute is longer than MAX_VALUE");
        set(*kind as u16, value.as_ptr().cast(), value.len() as u32);
    }
}

/// An nftables expression, given by its kernel name and its attributes. Each value must have the size that its
/// attribute requires, and text must end in a NUL.
pub struct Expression(pub &'static CStr, pub Vec<Attribute>);

impl nftnl::expr::Expression for Expression {
    fn to_expr(&self, _: &nftnl::Rule<'_>) -> NonNull<sys::nftnl_expr> {
        // SAFETY: the name ends in a NUL. The rule takes ownership of the result.
        let expression = allocated(unsafe { sys::nftnl_expr_alloc(self.0.as_ptr()) });
        each(&self.1, |kind, value, length| {
            // SAFETY: the expression is live, and libnftnl copies the value during the call.
            unsafe { sys::nftnl_expr_set(expression.as_ptr(), kind, value, length) };
        });
        expression
    }
}

/// The definition of an nftables set.
pub struct Set(NonNull<sys::nftnl_set>);

impl Set {
    pub fn new(attributes: &[Attribute]) -> Self {
        // SAFETY: allocation has no precondition. `drop` frees the set.
        let set = allocated(unsafe { sys::nftnl_set_alloc() });
        each(attributes, |kind, value, length| {
            // SAFETY: the set is live, and libnftnl copies the value during the call.
            unsafe { sys::nftnl_set_set_data(set.as_ptr(), kind, value, length) };
        });
        Self(set)
    }
}

impl Drop for Set {
    fn drop(&mut self) {
        // SAFETY: this is the only owner.
        unsafe { sys::nftnl_set_free(self.0.as_ptr()) };
    }
}

// SAFETY: `MAX_VALUE` keeps a message within `nft_nlmsg_maxsize`.
unsafe impl NlMsg for Set {
    unsafe fn write(&self, buffer: *mut c_void, sequence: u32, change: MsgType) {
        let (kind, flags) = match change {
            MsgType::Add => (libc::NFT_MSG_NEWSET, libc::NLM_F_CREATE),
            MsgType::Del => (libc::NFT_MSG_DELSET, 0),
        };
        // SAFETY: the caller gives a buffer of `nft_nlmsg_maxsize`, and the set is live.
        unsafe {
            let header = sys::nftnl_nlmsg_build_hdr(
                buffer.cast(),
                kind as u16,
                ProtoFamily::Inet as u16,
                flags as u16,
                sequence,
            );
            sys::nftnl_set_nlmsg_build_payload(header, self.0.as_ptr());
        }
    }
}

/// Appends a message in its netlink encoding.
pub fn encode(message: &impl NlMsg, change: MsgType, bytes: &mut Vec<u8>) {
    thread_local! {
        static SCRATCH: RefCell<Vec<u32>> = RefCell::new(vec![0; nftnl::nft_nlmsg_maxsize().div_ceil(4) as usize]);
    }
    SCRATCH.with_borrow_mut(|words| {
        // SAFETY: the buffer has the size that `NlMsg` asks for, and the alignment of a netlink header.
        unsafe { message.write(words.as_mut_ptr().cast(), 0, change) };
        let length = words.first().map_or(0, |length| length.div_ceil(4) as usize);
        bytes.extend(words.iter().take(length).flat_map(|word| word.to_ne_bytes()));
    });
}
