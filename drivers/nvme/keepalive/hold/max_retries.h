/* SPDX-License-Identifier: GPL-2.0 */
/* Applies nvme-core's max_retries to held commands. See max_retries.c. */
#ifndef NKA_HOLD_MAX_RETRIES_H
#define NKA_HOLD_MAX_RETRIES_H

#include <linux/types.h>

/* Both functions may sleep. */
void nka_max_retries_read(void);
bool nka_max_retries_exceeded(unsigned int failures);

#endif
