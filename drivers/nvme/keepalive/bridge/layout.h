/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_LAYOUT_H
#define NKA_BRIDGE_LAYOUT_H

struct device;

int nka_check_build(void);
int nka_check_ctrl(struct device *dev);
ssize_t nka_read_file(const char *name, char *buffer, size_t size);

#endif
