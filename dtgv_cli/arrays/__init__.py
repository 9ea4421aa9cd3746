"""Tools for arrays that know nothing of microscopy: threads, bands, filters, binning and the lengths of FFTs."""
