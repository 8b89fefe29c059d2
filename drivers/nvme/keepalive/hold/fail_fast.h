/* SPDX-License-Identifier: GPL-2.0 */
/* Finds a path for a fail-fast write that a newer write is held behind. See fail_fast.c. */
#ifndef NKA_HOLD_FAIL_FAST_H
#define NKA_HOLD_FAIL_FAST_H

#include "paths.h"

enum nka_path_state nka_path_ahead_of_newer(struct nka_record *record, struct nka_path *path);

#endif
