/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_DRIVER_EVENTS_H
#define NKA_DRIVER_EVENTS_H

#include "bridge/bridge.h"

extern const struct nka_bridge_ops nka_driver_ops;

#endif
