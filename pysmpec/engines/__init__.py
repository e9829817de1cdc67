"""The local methods: one continuation loop, and the engines that it drives."""
