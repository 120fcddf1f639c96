"""What every part draws on: errors, remarks, files, tensors and plain statistics of spectra."""
