//! Divides a resource, such as memory, between clients. Nothing is ever taken back from a client, so some must always
//! stay free.
//!
//! A client may use a multiple of what is still free. One client alone can therefore use most of the budget, a second
//! heavy client gets most of the rest, and a light client is still served alongside both.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// With these multiples, a single client may use 2/3 of the budget for speed, 4/5 to start new work, and 16/17 to
/// continue requests in progress.
const SPEED_MULTIPLE: usize = 2;
const NEW_WORK_MULTIPLE: usize = 4;
const PROGRESS_MULTIPLE: usize = 16;
/// One buffer gets at most the client's remaining allowance for speed divided by this, so that later buffers get some
/// too.
const BUFFER_PARTS: usize = 16;

pub struct Budget {
    total: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, used: 0.into() })
    }

    pub fn account(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account { budget: Arc::clone(self), used: 0.into() })
    }
}

/// One client's use of a budget.
pub struct Account {
    budget: Arc<Budget>,
    used: AtomicUsize,
}

impl Account {
    fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    fn free(&self) -> usize {
        self.budget.total.saturating_sub(self.budget.used.load(Ordering::Relaxed))
    }

    fn fits(&self, amount: usize, multiple: usize) -> bool {
        let free = self.free();
        amount <= free && self.used() < free.saturating_mul(multiple)
    }

    /// Returns whether the client may start new work that needs this amount.
    pub fn can_begin(&self, amount: usize) -> bool {
        self.fits(amount, NEW_WORK_MULTIPLE)
    }

    /// Returns whether a request in progress may use this much more now. If not, it must wait.
    pub fn can_continue(&self, amount: usize) -> bool {
        self.fits(amount, PROGRESS_MULTIPLE)
    }

    /// Returns the allowed size of a buffer that only improves speed, and that currently has the size `held`.
    pub fn spare(&self, held: usize) -> usize {
        let allowed = (self.free() + held).saturating_mul(SPEED_MULTIPLE);
        allowed.saturating_sub(self.used().saturating_sub(held)) / BUFFER_PARTS
    }

    /// Records a use, even if it exceeds the budget. Callers that can do without the amount must check first.
    pub fn charge(self: &Arc<Self>, amount: usize) -> Charge {
        let mut charge = Charge { account: Arc::clone(self), amount: 0 };
        charge.set(amount);
        charge
    }
}

/// An amount that counts against an account until this value is dropped.
pub struct Charge {
    account: Arc<Account>,
    amount: usize,
}

impl Charge {
    pub fn account(&self) -> &Account {
        &self.account
    }

    pub fn amount(&self) -> usize {
        self.amount
    }

    pub fn set(&mut self, amount: usize) {
        if amount == self.amount {
            return;
        }
        // Atomic addition wraps around, so adding the wrapped difference also handles a decrease.
        let change = amount.wrapping_sub(self.amount);
        self.account.used.fetch_add(change, Ordering::Relaxed);
        self.account.budget.used.fetch_add(change, Ordering::Relaxed);
        self.amount = amount;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// One client's accounts in each of the pool's budgets.
#[derive(Clone)]
pub struct ClientAccounts {
    pub memory: Arc<Account>,
    /// This account counts connections, which the limit on open files bounds.
    pub connections: Arc<Account>,
    /// This account counts the connections that have large buffers.
    pub large_buffers: Arc<Account>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flood(account: &Arc<Account>) -> Vec<Charge> {
        std::iter::from_fn(|| account.can_begin(1).then(|| account.charge(1))).collect()
    }

    #[test]
    fn each_flood_leaves_room_for_the_next_client() {
        let budget = Budget::new(10_000);
        let floods = [(); 4].map(|()| flood(&budget.account()));
        assert_eq!(floods.each_ref().map(Vec::len), [8000, 1600, 320, 64]);
        assert!(budget.account().can_begin(10));
        drop(floods);
        assert_eq!(flood(&budget.account()).len(), 8000);
    }

    #[test]
    fn speed_is_given_up_first_then_new_work_then_requests_in_progress() {
        let account = Budget::new(16_000).account();
        let mut buffers = Vec::new();
        while account.spare(0) > 0 {
            buffers.push(account.charge(account.spare(0)));
        }
        assert_eq!([buffers[0].amount(), buffers[1].amount()], [2000, 1625]);
        assert!(account.can_begin(1));
        let _work = flood(&account);
        assert!(account.can_continue(100));
        let mut overdraft = account.charge(5000);
        assert!(!account.can_continue(1));
        overdraft.set(100);
        assert!(account.can_continue(1));
    }
}
