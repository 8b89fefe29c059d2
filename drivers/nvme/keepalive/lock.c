// SPDX-License-Identifier: GPL-2.0
/*
 * nka_lock, the spinlock for all controllers. The files in host/, hold/ and hooks/ never take
 * nka_lock, but some of their functions assert that the caller holds it. So this file comes before
 * those folders in the call order.
 */
#include "lock.h"

DEFINE_SPINLOCK(nka_lock);
