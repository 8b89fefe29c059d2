/* SPDX-License-Identifier: GPL-2.0 */
/* nka_lock, the spinlock for all controllers. ctrl/ctrl.h states the locking rules. */
#ifndef NKA_LOCK_H
#define NKA_LOCK_H

#include <linux/spinlock.h>

extern spinlock_t nka_lock;

#endif
