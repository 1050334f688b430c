"""Trains, or with -m sweeps: python train.py -m optimizer=dan,adam seed=0,1"""

from hessavg.cli.train import main

if __name__ == "__main__":
    main()
