/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_WATCH_H
#define NKA_BRIDGE_WATCH_H

int nka_watch_get(void);
void nka_watch_put(void);
void nka_watch_exit(void);

#endif
