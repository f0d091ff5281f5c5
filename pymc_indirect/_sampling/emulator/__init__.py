"""The sampler that proposes from an emulator of the statistics, and corrects its proposals exactly."""
