// Writes branches.root, with kinds of branch that uproot cannot write: root -b -q branches.C
// In event e, hit n has channel 10 e + n and time 100 e + n + 0.5.
void branches() {
    TFile file("branches.root", "RECREATE");

    struct { double time; int event; int channel; } hit;
    TTree fixed("fixed", "one hit an entry, in a leaf list");
    fixed.Branch("hit", &hit, "time/D:event/I:channel/I");

    struct { double time[2]; short channel[2]; } two;
    TTree arrays("arrays", "a leaf list of arrays");
    arrays.Branch("hits", &two, "time[2]/D:channel[2]/S");

    struct { int n; int channel[3]; float time[3]; } some;
    TTree counted("counted", "a leaf list of arrays with a counter");
    counted.Branch("hits", &some, "n/I:channel[3]/I:time[n]/F");

    auto* shape = new TGraph(2);
    auto* notes = new TList();
    TTree objects("objects", "plain branches beside C++ objects");
    objects.Branch("channel", &hit.channel, "channel/I");
    objects.Branch("shape", &shape, 32000, 0);
    objects.Branch("time", &hit.time, "time/D");
    objects.Branch("notes", &notes, 32000, 0);

    for (int e = 0; e < 3; ++e) {
        some.n = e;
        for (int n = 0; n < 3; ++n) {
            hit = {100 * e + n + 0.5, e, 10 * e + n};
            some.time[n] = hit.time, some.channel[n] = hit.channel;
            if (n == 2) break;
            two.time[n] = hit.time, two.channel[n] = hit.channel;
            fixed.Fill();
            objects.Fill();
        }
        arrays.Fill();
        counted.Fill();
    }
    file.Write();
}
