"""The delay-STDP ring (Akimitsu, Okabe and Hirose)."""
