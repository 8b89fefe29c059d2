/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_CALLBACKS_H
#define NKA_CALLBACKS_H

#include "hooks/init.h"

extern const struct nka_callbacks nka_ctrl_callbacks;

#endif
