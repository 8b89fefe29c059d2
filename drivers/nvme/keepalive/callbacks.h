/* SPDX-License-Identifier: GPL-2.0 */
/* The callbacks through which hooks/ reports what happens to a fabrics controller. */
#ifndef NKA_CALLBACKS_H
#define NKA_CALLBACKS_H

#include "hooks/init.h"

extern const struct nka_callbacks nka_ctrl_callbacks;

#endif
